"""From lexicons and grammars to the graphs that the recursion walks."""

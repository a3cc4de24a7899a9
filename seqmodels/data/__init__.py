"""Reading of speech corpora, audio files and text formats, and a synthesiser of spoken digits."""

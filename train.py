"""Train a model: `python train.py model=ar_hmm` is the same as `seqmodels train model=ar_hmm`."""

import sys

from seqmodels.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])

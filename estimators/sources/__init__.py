"""What a model is made from: labelled logs, logs with no labels, a cell, or a data sheet."""

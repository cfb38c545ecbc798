"""The cells of a pack, each as its difference from the mean cell that `fusion`'s filter follows."""

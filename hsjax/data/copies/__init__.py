"""Finding duplicated audio, and recordings that a model was trained on."""

"""What the front door returns: labelled answers from the layers below."""

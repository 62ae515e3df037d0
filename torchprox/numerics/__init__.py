"""Linear algebra and derivatives that several families use. It knows of no family."""

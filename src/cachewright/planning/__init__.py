"""One replan: split the space, place the pins, and choose where and when to fill them."""

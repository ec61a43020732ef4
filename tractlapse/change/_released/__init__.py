"""Parts of the test as first released, kept for programs that import them. The product does not use them."""

"""What is proven: the shield, its search, its checker, and the advice when it is poor."""

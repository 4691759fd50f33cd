"""The four jobs that every worker can take, and the parts that each is made of."""

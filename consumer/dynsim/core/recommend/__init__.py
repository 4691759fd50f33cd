"""The items that a table keeps, and the recommendations that are made from them."""

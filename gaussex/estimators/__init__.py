"""One file for each way to turn draws into weights, and the choice among them."""

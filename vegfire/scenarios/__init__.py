"""What a plan earns under weather and prices that it was not made for."""

"""Checks of the tangent map, on which every growth rate rests."""

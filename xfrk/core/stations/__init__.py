"""Checks of each station against its neighbours."""

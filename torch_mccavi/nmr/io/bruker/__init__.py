"""Bruker experiment folders."""

"""Polyhedra, their cones and polling sets, and quality measures, for building your own methods."""

from conewalk.geometry._cones import Cone
from conewalk.geometry._measures import chi, cosine_measure, estimate_lambda, q
from conewalk.geometry._polyhedron import Polyhedron

__all__ = ["Cone", "Polyhedron", "chi", "cosine_measure", "estimate_lambda", "q"]

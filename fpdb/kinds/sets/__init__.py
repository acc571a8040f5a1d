from fpdb.kinds.sets.kind import Sets

__all__ = ["Sets"]

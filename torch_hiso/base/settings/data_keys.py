from torch_hiso.base.settings.data import ColumnKey

__all__ = ["ColumnKey"]

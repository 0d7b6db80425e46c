"""The statistics: arrays in, arrays out. No Beam, no files, no clock.

The names in `__init__.pyi` are public, and are imported on first use. The modules behind them are not public.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""The device of the tests that are marked `gpu`, which must need neither Hydra nor MLflow.

`make gpu` runs them on the device that MFSOLVE_TEST_DEVICE names. Without that variable they use
the stand-in. A test uses `DEVICE` within the context `machine()`.
"""

import os
from contextlib import nullcontext

import torch
from stand_in import stand_in

from meanfield_cli.core.devices import resolve_device

REAL_DEVICE = os.environ.get("MFSOLVE_TEST_DEVICE")
if REAL_DEVICE:
    resolve_device(REAL_DEVICE, torch.float64)  # A missing device is reported once, and early.
DEVICE, machine = (REAL_DEVICE, nullcontext) if REAL_DEVICE else ("cuda", stand_in)

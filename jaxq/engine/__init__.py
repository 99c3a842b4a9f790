"""Run and differentiate a kernel over a batch: shapes, chunks, threads, devices and compiling."""

from jaxq.engine.batching import elementwise, over_batch, working_dtype
from jaxq.engine.compiling import Effort, compiled
from jaxq.engine.footprint import map_in_chunks
from jaxq.engine.jacobians import Checked
from jaxq.engine.placement import on_cpu
from jaxq.engine.stages import Stages

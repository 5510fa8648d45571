/** Where the tensors of a result go, whichever the container. */

import type { DestinationReport } from '../checkpoint/output/destination';
import type { JobRecord } from '../checkpoint/output/record';
import type { QuantizedWeight } from '../formats/quantized';
import type { Problem } from '../protocol/inspection';
import type { Destination } from '../protocol/jobs';
import type { Matrix } from '../tensor/matrix';
import type { TensorPlan } from '../plan/folder-formats';

export interface Sink {
  /** In a GGUF, this may be the next band of its rows. */
  quantized(item: TensorPlan, weight: QuantizedWeight): void;
  /** Without `values`, the weight's own. */
  dense(item: TensorPlan, values?: Matrix): Promise<void>;
}

export interface Output {
  layout: string;
  runtimes: string;
  bytes: number;
  problems: Problem[];
  bytesOf(item: TensorPlan): number;
  check(destination: Destination): Promise<DestinationReport>;
  /** `fill` must give the sink every item once, in any order. */
  write(
    destination: Destination,
    fill: (sink: Sink) => Promise<JobRecord>,
    signal: AbortSignal,
  ): Promise<void>;
}

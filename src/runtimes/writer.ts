/** What a writer is given and what it offers, whichever the layout. */

import type { Outline } from '../checkpoint/checkpoint';
import type { Dtype } from '../checkpoint/containers/dtypes';
import type { DestinationReport } from '../checkpoint/output/destination';
import type { JobRecord } from '../checkpoint/output/record';
import type { QuantizedWeight } from '../formats/quantized';
import type { Split } from '../formats/split';
import type { Model, ModelWeight } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { SiteBasis } from '../methods/transforms/bases';
import type { Architecture } from '../model/architecture';
import type { GgufMapping } from '../model/modules';
import type { Problem } from '../protocol/inspection';
import type { Destination, OutputKind, Plan } from '../protocol/jobs';
import type { Matrix } from '../tensor/matrix';

/** One tensor of a result. */
export interface TensorPlan {
  weight: ModelWeight;
  name: string;
  /** Without one, it is stored in `dtype`. */
  outline?: Outline;
  split?: Split;
  siteBasis?: SiteBasis;
  /** Whether an override gave it its format. */
  isPinned?: boolean;
  /** Whether the source has it in that format already, so that its codes and scales pass through. */
  isCopied?: boolean;
  dtype: Dtype;
  /** Why it is not given a format. */
  kept?: string;
  /** Why its format is not the one asked for. */
  note?: string;
  /** Which stages decline it, and why. */
  declined?: string[];
  /** Set if it goes into a GGUF. */
  gguf?: GgufMapping;
  /** What llama.cpp does with a tensor `.scale` beside it. That name may be `taken` by another tensor. */
  scaleUse?: 'applied' | 'ignored' | 'taken';
}

export const isQuantizedHead = ({ weight, outline }: TensorPlan, { head }: Architecture): boolean =>
  !!outline && weight.module?.weight === head.weight;

export interface Sink {
  /** For a writer that takes bands, this may be the next band of its rows. */
  quantized(item: TensorPlan, weight: QuantizedWeight): void;
  /** Without `values`, the weight's own. */
  dense(item: TensorPlan, values?: Matrix): Promise<void>;
}

/** A result that is planned to the byte, and not yet written. */
export interface Output {
  layout: string;
  bytes: number;
  problems: Problem[];
  bytesOf(item: TensorPlan): number;
  /** Of a GGUF that is split. */
  shardsAt?(out: string): Plan['shards'];
  check(destination: Destination): Promise<DestinationReport>;
  /** `fill` must give the sink every item once, in any order. */
  write(
    destination: Destination,
    fill: (sink: Sink) => Promise<JobRecord>,
    signal: AbortSignal,
  ): Promise<void>;
}

export interface Writer {
  outputKind: OutputKind;
  /** Who reads its files, if no runtime of the table objects to them. */
  audience: string;
  /** Whether its sink takes a weight as bands of rows, in order. */
  takesBands?: boolean;
  /** The bytes of a weight, if its layout stores more than ours does. */
  priceOf?: (outline: Outline) => number;
  /** Why its layout cannot hold these tensors at all, as a clause: "it has no place for ...". */
  obstacle?(model: Model, items: readonly TensorPlan[], scheme: Scheme): string | undefined;
  plan(model: Model, items: TensorPlan[], scheme: Scheme): Output | Promise<Output>;
}

/** A runtime builds its modules from the config, and has no place for these. */
export const addsBiases = (items: readonly TensorPlan[]): boolean =>
  items.some(({ weight }) => weight.isAdded && weight.dimensions.length === 1);

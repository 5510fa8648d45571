import type { Format } from '../../formats/format';
import type { TypeRule } from '../../formats/type-list';
import type { Problem } from '../../protocol/inspection';
import type { OutputKind } from '../../protocol/jobs';
import type { Resolved } from './resolve';

/** A recipe, made ready for one model and one kind of output. */
export interface Scheme extends Resolved {
  outputKind: OutputKind;
  format: string;
  activations?: Format;
  kv?: Format;
  /** Whether calibration fixes one scale for each attention's keys, and one for its values. */
  fixesCache: boolean;
  /** `sequential` takes the model through the whole pipeline, layer by layer; `importance` only weighs the scale search. */
  calibration?: 'sequential' | 'importance';
  imatrix?: string;
  /** The recipe's list of GGUF types. */
  tensorTypes: TypeRule[];
  /** Whether it runs the model before any weight is rounded: for an allocator's scores, or for Fisher. */
  scoresFirst: boolean;
  /** Whether norms and biases may change, so that they are stored in F32. */
  altersNorms: boolean;
  problems: Problem[];
}

/** The engine's operations, which both front ends call. */

import type { Position } from './geometry';
import type { Inspection, TensorFigures } from './inspection';
import type {
  CatalogueEntry,
  CATALOGUES,
  CompareRequest,
  Comparison,
  DequantizeRequest,
  DequantizeResult,
  FormatChoice,
  Plan,
  Progress,
  QuantizeRequest,
  QuantizeResult,
  TrainRequest,
  TrainResult,
} from './jobs';
import type { Operation } from './rpc';
import type {
  BlameProgress,
  BlameRequest,
  BlameResult,
  InputReport,
  SaliencyProgress,
  SaliencyRequest,
  SaliencyResult,
} from './saliency';
import type { Absence, Probe, Subject, TensorDetail, Tile, TileRequest, Viewed } from './view';

export const DEVICE_CHOICES = ['auto', 'cpu', 'gpu'] as const;

/** Fixed for the life of an engine process. */
export interface EngineSettings {
  device: (typeof DEVICE_CHOICES)[number];
  threads?: number;
  memoryBytes?: number;
  seed?: number;
  /** Gives way to other programs, such as the editor. */
  inBackground?: boolean;
}

/** Answered quickly, by a process that stays. */
export interface Queries {
  inspect: Operation<{ path: string }, Inspection>;
  plan: Operation<QuantizeRequest, Plan>;
  choices: Operation<{ path: string }, FormatChoice[]>;
  list: Operation<{ catalogue: (typeof CATALOGUES)[number] }, CatalogueEntry[]>;
  input: Operation<{ path: string; study: string; tensor: string }, InputReport | Absence>;
  tile: Operation<TileRequest, Tile | Absence>;
  detail: Operation<Viewed, TensorDetail>;
  probe: Operation<Viewed & Position, Probe>;
}

/** Each runs in a process of its own. */
export interface Jobs {
  check: Operation<{ path: string }, Inspection, Progress>;
  survey: Operation<Subject, TensorFigures[], Progress>;
  quantize: Operation<QuantizeRequest, QuantizeResult, Progress>;
  dequantize: Operation<DequantizeRequest, DequantizeResult, Progress>;
  saliency: Operation<SaliencyRequest, SaliencyResult, SaliencyProgress>;
  blame: Operation<BlameRequest, BlameResult, BlameProgress>;
  train: Operation<TrainRequest, TrainResult, Progress>;
  compare: Operation<CompareRequest, Comparison, Progress>;
}

export type EngineApi = Queries & Jobs;

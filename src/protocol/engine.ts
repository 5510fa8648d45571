/** The engine's operations, which both front ends call. */

import type { Allocation, Costs, Frontier, RecipeOnModel } from './allocation';
import type { Card } from './card';
import type { CompactInspection } from './compact';
import type { DeviceChoice, DeviceReport } from './devices';
import type { ExplorationRequest, Explored } from './exploration';
import type { DrawRequest, Exported, PlotRequest, ReportRequest } from './exports';
import type { Position } from './geometry';
import type { CheckRequest, Inspection, ValueScan } from './inspection';
import type {
  CatalogueEntry,
  CATALOGUES,
  CompareRequest,
  Comparison,
  OutputKind,
  DequantizeRequest,
  DequantizeResult,
  Destination,
  DownloadResult,
  FormatOption,
  MethodChoice,
  Plan,
  Progress,
  QuantizeRequest,
  QuantizeResult,
  RuntimeOption,
  TrainRequest,
  TrainResult,
} from './jobs';
import type { ImatrixRequest, ImatrixResult, TensorTypesRequest, TensorTypesResult } from './llama-quantize';
import type { Assignment, MetadataReport, MetadataRequest } from './metadata';
import type { RecipeFields, RecipeRequest } from './recipe';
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
import type { RuntimeName } from './runtimes';
import type { SetPlan, SetRequest, SetResult } from './sets';
import type { SweepOutcome, SweepRequest, SweepResults } from './sweep';
import type { UsageRequest, UsageResult } from './usage';
import type { Absence, Probe, Subject, TensorDetail, Tile, TileRequest, Viewed } from './view';

/** With 'fast', a matrix product may round its factors to 16 bits. Its long sums keep 32. */
export const PRECISIONS = ['fast', 'f32'] as const;
export type Precision = (typeof PRECISIONS)[number];

export const USUAL_CACHE_BYTES = 20e9;

/** Fixed for the life of an engine process. */
export interface EngineSettings {
  device: DeviceChoice;
  /** 'f32' keeps every product in F32. */
  precision?: Precision;
  threads?: number;
  /** The user's limit. Ask `memoryBudget` for the one that holds. */
  memoryBytes?: number;
  /** The memory that was free when the job began. */
  freeBytes?: number;
  /** What the process that started the engine holds, if it runs only for the job. */
  callerBytes?: number;
  cacheBytes?: number;
  seed?: number;
  /** Gives way to other programs, such as the editor. */
  inBackground?: boolean;
}

/** Answered quickly, by a process that stays. */
export interface Queries {
  inspect: Operation<{ path: string }, Inspection>;
  /** For the editor. The model stays open for the tensor view. */
  inspectCompactly: Operation<{ path: string }, CompactInspection>;
  plan: Operation<QuantizeRequest, Plan>;
  planSet: Operation<SetRequest, SetPlan>;
  /** Fails if an export could not be written there. */
  checkExport: Operation<Destination, void>;
  /** Each takes a plan of the whole model, so `only` names those that are wanted. */
  choices: Operation<{ path: string; only?: string[]; runtime?: RuntimeName }, FormatOption[]>;
  runtimes: Operation<{ path: string }, RuntimeOption[]>;
  /** Fails if the text names no format. */
  checkFormat: Operation<{ format: string }, void>;
  methods: Operation<{ path: string } & RecipeRequest, MethodChoice[]>;
  /** What a recipe's result goes into, unless the user says otherwise. */
  outputKind: Operation<{ path: string } & RecipeRequest, OutputKind>;
  /** The checkpoints in a folder, or in a repository of the Hub. */
  checkpoints: Operation<{ path: string }, string[]>;
  /** Those in the Hugging Face cache. It uses no network. */
  cachedModels: Operation<object, { name: string; path: string }[]>;
  /** `bytes` is what it holds afterwards. */
  cache: Operation<{ clear?: boolean }, { folder: string; bytes: number; freed: number }>;
  /** What a recipe file says, with its paths resolved. */
  recipe: Operation<{ file: string; text?: string }, RecipeFields>;
  /** The first items of an array in the metadata that match a search, which may be an index. */
  items: Operation<{ path: string; key: string; search: string }, { index: number; text: string }[]>;
  /** The chat templates in a file, as edits to a GGUF's metadata. */
  chatTemplates: Operation<{ file: string; name?: string }, Assignment[]>;
  /** These three read headers, of a model on the Hub too, and any scores that `score` has left in the cache. */
  allocate: Operation<RecipeOnModel, Allocation>;
  frontier: Operation<RecipeOnModel, Frontier>;
  costs: Operation<QuantizeRequest, Costs>;
  results: Operation<{ file: string }, SweepResults>;
  explore: Operation<ExplorationRequest, Explored[]>;
  list: Operation<{ catalogue: (typeof CATALOGUES)[number] }, CatalogueEntry[]>;
  input: Operation<{ path: string; study: string; tensor: string }, InputReport | Absence>;
  tile: Operation<TileRequest, Tile | Absence>;
  detail: Operation<Viewed, TensorDetail>;
  probe: Operation<Viewed & Position & { scans?: boolean }, Probe>;
}

/** Each runs in a process of its own. */
export interface Jobs {
  check: Operation<CheckRequest, Inspection, Progress>;
  survey: Operation<Subject, ValueScan, Progress>;
  quantize: Operation<QuantizeRequest, QuantizeResult, Progress>;
  quantizeSet: Operation<SetRequest, SetResult, Progress>;
  dequantize: Operation<DequantizeRequest, DequantizeResult, Progress>;
  /** A job even when it writes nothing, since it runs chat templates. */
  metadata: Operation<MetadataRequest, MetadataReport, Progress>;
  saliency: Operation<SaliencyRequest, SaliencyResult, SaliencyProgress>;
  blame: Operation<BlameRequest, BlameResult, BlameProgress>;
  usage: Operation<UsageRequest, UsageResult, Progress>;
  imatrix: Operation<ImatrixRequest, ImatrixResult, Progress>;
  /** A job, since an allocator may have to score the model. */
  tensorTypes: Operation<TensorTypesRequest, TensorTypesResult, Progress>;
  score: Operation<RecipeOnModel & { downloads?: boolean }, object, Progress>;
  /** `path` is a result, whose record names its source and its recipe. */
  card: Operation<{ path: string }, Card, Progress>;
  download: Operation<{ path: string }, DownloadResult, Progress>;
  train: Operation<TrainRequest, TrainResult, Progress>;
  sweep: Operation<SweepRequest, SweepOutcome, Progress>;
  compare: Operation<CompareRequest, Comparison, Progress>;
  plot: Operation<PlotRequest, Exported, Progress>;
  benchDevices: Operation<object, DeviceReport, Progress>;
  draw: Operation<DrawRequest, Exported, Progress>;
  report: Operation<ReportRequest, Exported, Progress>;
}

export type EngineApi = Queries & Jobs;

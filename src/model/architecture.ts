/** A decoder as data: an embedding, layers that are lists of branches, and a head. */

import type { Tensor } from '../tensor/tensor';
import type { Folds, Hyperparameters, InputSite, Mixer, Ops } from './mixers/mixer';
import { type Embedding, type Linear, type Module, type Norm, outputsOf, type Parameter } from './modules';
import type { Slot } from './state';

export type Site = InputSite & { folds: Folds };

/** How a mixer's output joins the residual stream, where it is not simply added. In the order that they act. */
interface Joining {
  /** As in Gemma. */
  outputNorm?: Norm;
  outputScale?: number;
  /** Of two mixers side by side, the first leaves its output in a slot. The second adds that to its own, and norms the sum. */
  waitsIn?: Slot;
  collects?: { slot: Slot; norm: Norm };
  /** Makes it norm(x + mixer(x)), as in the first transformers. */
  isPostNorm?: boolean;
  /** One number that multiplies the whole stream afterwards. */
  streamScale?: Parameter;
}

/** x + mixer(norm(x)) */
export interface Branch extends Joining {
  norm?: Norm;
  mixer: Mixer;
  /** The mixer's, each with its folds settled. */
  sites: Site[];
}

export interface Layer {
  /** Precedes the name of each of its modules. */
  prefix: string;
  branches: Branch[];
}

/** Layers for multi-token prediction. Runtimes speculate with them, and Quantlens carries them without running them. */
export interface Draft {
  layers: Layer[];
  /** What joins them to the decoder. */
  modules: Module[];
  /** Those of them that only some releases have. */
  optional?: Module[];
  /** Whether the config says that the checkpoint has them. If not, it still may. */
  isAnnounced: boolean;
}

/** A second embedding, which waits in a slot for the layers. */
export interface PerLayerInputs {
  table: Embedding;
  modules: Module[];
  slot: Slot;
  /** From the table's rows and the first embedding's, to what the slot holds. */
  combine: (ops: Ops, lookedUp: Tensor, embedded: Tensor) => Tensor;
}

export interface Architecture {
  vocabSize: number;
  hiddenSize: number;
  /** Of the record that passes between its branches, if that has slots beside the stream. */
  stateWidth?: number;
  /** The longest sequence that it was made for. */
  maxPositions: number;
  embedding: Embedding;
  embeddingScale?: number;
  /** Positions that are learned, starting at some row of their table. */
  positionTable?: { module: Embedding; offset: number };
  /** Between an embedding of another width and the layers. */
  projections?: { input: Linear; output: Linear };
  perLayerInputs?: PerLayerInputs;
  layers: Layer[];
  draft?: Draft;
  finalNorm?: Norm;
  /** If it is tied, it has the embedding's weight. */
  head: Linear;
  logitScale?: number;
  logitCap?: number;
  /** For models that were trained to need one at the start of every sequence. */
  bos?: number;
  /** What a GGUF says beyond its mixers' own. */
  hyperparameters?: Hyperparameters;
}

export function branch(norm: Norm | undefined, mixer: Mixer, joining: Joining = {}): Branch {
  const folds = {
    scale: !norm || joining.isPostNorm ? 'its input is the residual stream itself' : outputsOf(norm),
  };
  const sites = mixer.sites.map((site) => ({ ...site, folds: site.folds ?? folds }));
  return { ...joining, norm, mixer, sites };
}

export const stateWidthOf = ({ stateWidth, hiddenSize }: Architecture): number => stateWidth ?? hiddenSize;

/** The site whose reader gives the mixer's whole output. A mixture of experts has none. */
export const outputSiteOf = ({ mixer, sites }: Branch): Site | undefined =>
  mixer.experts ? undefined : sites.find(({ writesStream }) => writesStream);

/** Whether the output of the site's reader is added to the residual stream, times a constant at most. */
export const joinsStreamDirectly = (branch: Branch, site: Site): boolean =>
  site === outputSiteOf(branch) && !branch.outputNorm;

export const readersOf = ({ readers }: Site): string[] => readers.map(({ weight }) => weight);

export const isTied = ({ head, embedding }: Architecture): boolean => head.weight === embedding.weight;

export const branchesOf = ({ layers }: { layers: readonly Layer[] }): Branch[] =>
  layers.flatMap(({ branches }) => branches);

export const attentionsOf = (architecture: Pick<Architecture, 'layers'>): NonNullable<Mixer['attention']>[] =>
  branchesOf(architecture).flatMap(({ mixer }) => mixer.attention ?? []);

// A model is run a segment at a time: the embedding, each layer, the head.

export const embeddingModules = ({
  embedding,
  positionTable,
  projections,
  perLayerInputs,
}: Architecture): Module[] =>
  [
    embedding,
    positionTable?.module,
    projections?.input,
    perLayerInputs?.table,
    ...(perLayerInputs?.modules ?? []),
  ].filter((module) => !!module);

export const branchModules = ({ norm, mixer, outputNorm, collects, streamScale }: Branch): Module[] =>
  [norm, ...mixer.modules, outputNorm, collects?.norm, streamScale].filter((module) => !!module);

export const layerModules = ({ branches }: Layer): Module[] => branches.flatMap(branchModules);

export const headModules = ({ finalNorm, projections, head }: Architecture): Module[] =>
  [finalNorm, projections?.output, head].filter((module) => !!module);

/** All that are run. A tied head is listed once, as the embedding. */
export const allModules = (architecture: Architecture): Module[] => [
  ...embeddingModules(architecture),
  ...architecture.layers.flatMap(layerModules),
  ...headModules(architecture).filter(({ weight }) => weight !== architecture.embedding.weight),
];

export const hasExperts = (architecture: Architecture): boolean =>
  branchesOf(architecture).some(({ mixer }) => mixer.experts);

export const unusedModules = (architecture: Architecture): Module[] =>
  branchesOf(architecture).flatMap(({ mixer }) => mixer.unused ?? []);

export const draftModules = ({ draft }: Architecture): Module[] =>
  draft ? [...draft.layers.flatMap(layerModules), ...draft.modules] : [];

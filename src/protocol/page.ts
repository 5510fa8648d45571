/** What a webview may ask of the extension. Only Run writes a file without a dialog, and where the page says. */

import type { Costs, RecipeOnModel } from './allocation';
import type { PromptChoice } from './answers';
import type { Card } from './card';
import type { Action } from './command-line';
import type { Jobs, Queries } from './engine';
import type { DrawRequest, ReportRequest, Table } from './exports';
import type { Position } from './geometry';
import type { Problem } from './inspection';
import type { CandidateRequest, Progress } from './jobs';
import type { Assignment, MetadataEdits, MetadataReport, MetadataRequest } from './metadata';
import type { RecipeFields, RecipeRequest, TextChoice } from './recipe';
import type { Operation } from './rpc';
import type { SaliencyProgress, SaliencyRequest, SaliencyResult } from './saliency';

export interface Page {
  kind: 'inspector' | 'compare' | 'saliency' | 'quantize' | 'explorer' | 'training' | 'metadata';
  /** The model. The explorer needs none, and a recipe names its own. */
  path: string;
  /** The saliency metric to start with. */
  metric?: string;
  /** What to measure against the model, ahead of the usual formats. */
  candidates?: CandidateRequest[];
  /** A sweep's results, which name the model and what was measured against it. */
  results?: string;
  /** What to show first. */
  tensor?: string;
  at?: Position;
}

/** What the user has chosen on a page, which a reload keeps. */
export interface Choices {
  tensor?: string;
  candidates?: { candidate: CandidateRequest; shown: boolean }[];
  text?: TextChoice;
  /** As it stands in the box, run or not. */
  prompts?: PromptChoice;
  saliency?: Omit<SaliencyRequest, 'path'>;
  formats?: string[];
  edits?: MetadataEdits;
  /** The JSON that a chat template is previewed with. */
  conversation?: string;
}

export interface PageState {
  page: Page;
  choices: Choices;
}

/** A recipe as it is being edited, with what it says, or what is wrong with it. */
export interface Draft {
  recipe: string;
  recipeText: string;
  fields?: RecipeFields;
  fault?: string;
}

/** What came of running a recipe. */
export interface Outcome {
  out: string;
  bytes: number;
  /** It runs the result. */
  commandLine: string;
  problems: Problem[];
  card?: Card;
}

export type RunStep = 'score' | 'quantize' | 'card';

export interface RunState {
  /** While it runs: the step that it is in, and all that it takes. */
  step?: RunStep;
  steps?: RunStep[];
  progress?: Progress;
  outcome?: Outcome;
  fault?: string;
}

export interface RunOptions {
  /** Whether to score the model first, in a way that the page can find. */
  scores: boolean;
  /** Whether to measure the result and write its card. */
  measures: boolean;
  force: boolean;
}

/** For the Quantize page, which is the editor of a recipe file. */
export interface RecipePageApi {
  /** An update whenever its text changes, until the call is cancelled. */
  followRecipe: Operation<undefined, void, Draft>;
  /** One step of the editor's undo. A field of null is removed. */
  editRecipe: Operation<Partial<Record<keyof RecipeFields, unknown>>, void>;
  showRecipeText: Operation<undefined, void>;
  pickModel: Operation<undefined, void>;
  /** Asks for another, in place of `out`. */
  pickDestination: Operation<{ out: string }, void>;
  /** It downloads a model of the Hub first. */
  score: Operation<RecipeOnModel, object, Progress>;
  costs: Operation<{ force: boolean }, Costs>;
  /** A run belongs to the recipe, and goes on if its page is closed. */
  startRun: Operation<RunOptions, void>;
  stopRun: Operation<undefined, void>;
  followRun: Operation<undefined, void, RunState>;
  /** These are of the last run's result. */
  measureResult: Operation<undefined, void>;
  showCard: Operation<undefined, void>;
  copyRunLine: Operation<undefined, void>;
}

export type CandidateSource = 'format' | 'method' | 'recipe' | 'path';

type UnsavedMetadata = Omit<MetadataRequest, 'out' | 'force'>;

export interface MetadataPageApi {
  /** Also notes the edits, for `unsavedEdits`. */
  tryMetadata: Operation<UnsavedMetadata, MetadataReport>;
  /** What was pending when this file's page was last closed. */
  unsavedEdits: Operation<{ path: string }, MetadataEdits>;
  /** Gives the name of the new file, if one was written. */
  saveMetadata: Operation<UnsavedMetadata, string | undefined>;
  /** From a file that the user picks; none, if the dialog is dismissed. */
  pickTemplates: Operation<{ name?: string }, Assignment[]>;
}

export interface PageApi
  extends
    MetadataPageApi,
    RecipePageApi,
    Pick<
      Queries,
      | 'inspectCompactly'
      | 'choices'
      | 'runtimes'
      | 'list'
      | 'items'
      | 'input'
      | 'tile'
      | 'detail'
      | 'probe'
      | 'allocate'
      | 'frontier'
      | 'results'
      | 'explore'
    >,
    Pick<Jobs, 'survey' | 'compare' | 'blame' | 'usage'> {
  saliency: Operation<Omit<SaliencyRequest, 'out' | 'force'>, SaliencyResult, SaliencyProgress>;
  page: Operation<undefined, { page: Page; choices?: Choices }>;
  /** These open the editor's own pickers; those that pick give nothing if they are dismissed. */
  pickCandidate: Operation<{ source: CandidateSource; path: string }, CandidateRequest | undefined>;
  pickText: Operation<undefined, TextChoice | undefined>;
  pickFormat: Operation<{ path: string }, void>;
  /** Opens the Quantize page, unless the request says how to quantize. */
  startQuantize: Operation<{ path?: string } & RecipeRequest, void>;
  startDownload: Operation<undefined, void>;
  open: Operation<Page, void>;
  exportPicture: Operation<Omit<DrawRequest, 'out'>, void>;
  exportTable: Operation<Table, void>;
  exportReport: Operation<Omit<ReportRequest, 'out'>, void>;
  copyCommand: Operation<Action, void>;
  /** For a page that watches a job train: it answers, when the job ends, whether that was stopped. */
  followTraining: Operation<undefined, { isDone: boolean }, Progress>;
  stopTraining: Operation<undefined, void>;
}

// Messages to and from a webview travel as JSON, which would turn NaN and Infinity into null.

/** Copies only what holds a change, since a message may have a hundred thousand objects and seldom has any. */
function mapLeaves(value: unknown, change: (value: unknown) => unknown): unknown {
  const changed = change(value);
  if (!Object.is(changed, value) || typeof value !== 'object' || value === null || ArrayBuffer.isView(value))
    return changed;
  let copy: object | undefined;
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const item: unknown = Reflect.get(value, key);
    const mapped = mapLeaves(item, change);
    if (Object.is(mapped, item)) continue;
    copy ??= Array.isArray(value) ? value.slice() : { ...value };
    Reflect.set(copy, key, mapped);
  }
  return copy ?? value;
}

export const wrapNonFinite = (message: unknown): unknown =>
  mapLeaves(message, (value) =>
    typeof value === 'number' && !Number.isFinite(value) ? { $number: String(value) } : value,
  );

export const unwrapNonFinite = (message: unknown): unknown =>
  mapLeaves(message, (value) =>
    typeof value === 'object' && value && '$number' in value ? Number(value.$number) : value,
  );

/** What a webview may ask of the extension. None of it writes a file without a dialog. */

import type { PromptChoice } from './answers';
import type { Action } from './command-line';
import type { Jobs, Queries } from './engine';
import type { DrawRequest, ReportRequest, Table } from './exports';
import type { Position } from './geometry';
import type { CandidateRequest, Progress } from './jobs';
import type { Assignment, MetadataEdits, MetadataReport, MetadataRequest } from './metadata';
import type { Recipe, RecipeRequest, TextChoice } from './recipe';
import type { Operation } from './rpc';
import type { SaliencyProgress, SaliencyRequest, SaliencyResult } from './saliency';

export interface Page {
  kind: 'inspector' | 'compare' | 'saliency' | 'allocation' | 'explorer' | 'training' | 'metadata';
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

/** A recipe as it is being edited, with the model that it names, or what is wrong with it. */
export interface Draft {
  recipe: string;
  recipeText: string;
  model?: string;
  fault?: string;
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
    Pick<
      Queries,
      | 'inspectCompactly'
      | 'choices'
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
    Pick<Jobs, 'survey' | 'compare' | 'blame' | 'usage' | 'score'> {
  saliency: Operation<Omit<SaliencyRequest, 'out' | 'force'>, SaliencyResult, SaliencyProgress>;
  page: Operation<undefined, Page>;
  /** These open the editor's own pickers; those that pick give nothing if they are dismissed. */
  pickCandidate: Operation<{ source: CandidateSource; path: string }, CandidateRequest | undefined>;
  pickText: Operation<undefined, TextChoice | undefined>;
  startQuantize: Operation<{ path?: string } & RecipeRequest, void>;
  startDownload: Operation<undefined, void>;
  open: Operation<Page, void>;
  exportPicture: Operation<Omit<DrawRequest, 'out'>, void>;
  exportTable: Operation<Table, void>;
  exportReport: Operation<Omit<ReportRequest, 'out'>, void>;
  copyCommand: Operation<Action, void>;
  /** For a page that edits a recipe: an update whenever its text changes, until the call is cancelled. */
  followRecipe: Operation<undefined, void, Draft>;
  /** One step of the editor's undo. A field of null is removed. */
  editRecipe: Operation<Partial<Record<keyof Recipe, unknown>>, void>;
  pickModel: Operation<undefined, void>;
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

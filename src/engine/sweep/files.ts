/** The file that asks for a sweep, and the one that holds its results. */

import path from 'node:path';

import * as z from 'zod/mini';

import { writeWholeFile } from '../../checkpoint/output/file';
import { parseRecipe, parseWith, resolveRecipe } from '../../methods/recipes/resolve';
import { RECIPE } from '../../methods/recipes/schema';
import { readVersioned } from '../../plan/recipe-file';
import { badInput, report } from '../../protocol/errors';
import type { Recipe, RecipeRequest, TextChoice } from '../../protocol/recipe';
import {
  type Claim,
  RESULTS_SUFFIX,
  SWEEP_VERSION,
  type SweepPoint,
  type SweepRequest,
  type SweepResults,
} from '../../protocol/sweep';
import { modelKeys, withAdapter } from '../../protocol/merged';
import { nameCandidate } from '../../protocol/wording';
import { locateSweep } from './bundled';
import { checkClaims } from './claims';

const MOST_POINTS = 10_000;

const text = z.strictObject({
  file: z.optional(z.string()),
  sequences: z.optional(z.int().check(z.gte(1))),
  length: z.optional(z.int().check(z.gte(2))),
});
const fields = z.record(z.string(), z.unknown());

const SWEEP = z.strictObject({
  version: z.optional(z.literal(SWEEP_VERSION)),
  model: z.optional(z.string()),
  adapter: z.optional(z.string()),
  out: z.optional(z.string()),
  text: z.optional(text),
  recipe: z.optional(fields),
  grid: z.optional(z.record(z.string(), z.array(z.unknown()).check(z.minLength(1)))),
  points: z.optional(z.array(z.looseObject({ name: z.optional(z.string()) }))),
  claims: z.optional(
    z.array(z.strictObject({ says: z.string(), order: z.array(z.string()).check(z.minLength(2)) })),
  ),
});

export interface Sweep {
  model: string;
  out: string;
  text: TextChoice;
  points: Pick<SweepPoint, 'name' | 'recipe'>[];
  claims: Claim[];
}

type Setting = [key: string, value: unknown];

const spell = (value: unknown): string => (typeof value === 'string' ? value : JSON.stringify(value));

const nameOf = (settings: Setting[]): string =>
  settings
    .map(([key, value]) => (key === 'method' || key === 'format' ? spell(value) : `${key}=${spell(value)}`))
    .join(' ');

const movedText = (choice: TextChoice | undefined, move: (file: string) => string): TextChoice | undefined =>
  choice?.file ? { ...choice, file: move(choice.file) } : choice;

/** A key is anything that `--set` takes. */
function recipeOf(settings: Setting[], beside: (file: string) => string): RecipeRequest {
  const set = settings
    .filter(([key]) => !(key in RECIPE.shape))
    .map(([key, value]) => `${key}=${JSON.stringify(value)}`);
  const given: Recipe = parseRecipe(
    Object.fromEntries(settings.filter(([key]) => key in RECIPE.shape)),
    'A recipe',
  );
  const { calibration } = resolveRecipe(given, set).recipe;
  const options = set.filter((setting) => !setting.startsWith('calibration.'));
  return {
    ...given,
    calibration: movedText(calibration, beside),
    set: options.length > 0 ? options : undefined,
  };
}

const gridOf = (axes: [string, unknown[]][]): Setting[][] =>
  axes.length === 0
    ? []
    : axes.reduce<Setting[][]>(
        (sofar, [key, values]) =>
          sofar.flatMap((settings) => values.map((own): Setting[] => [...settings, [key, own]])),
        [[]],
      );

/** Its paths are resolved, and each of its recipes is checked. */
export async function readSweep(request: SweepRequest): Promise<Sweep> {
  const file = await locateSweep(request.file);
  const value = await readVersioned(file, 'sweep', SWEEP_VERSION);
  const beside = (own: string): string => path.resolve(path.dirname(file), own);
  try {
    const {
      model,
      adapter,
      out,
      text: choice,
      recipe = {},
      grid = {},
      points = [],
      claims = [],
    } = parseWith(SWEEP, value, Object.keys(SWEEP.shape), 'The sweep');
    const axes = Object.entries(grid);
    if (axes.length + points.length === 0)
      throw badInput(
        'it has no "grid" and no "points". Add one, such as "grid": {"format": ["int4", "nf4"]}.',
      );
    if (axes.reduce((count, [, values]) => count * values.length, 1) > MOST_POINTS)
      throw badInput(`its grid has over ${MOST_POINTS} points. Split it.`);
    const base = request.model ? path.resolve(request.model) : model && beside(model);
    if (!base) throw badInput('it names no "model". Give one with --model.');
    const calibration: Setting[] = request.calibration
      ? [['calibration.file', path.resolve(request.calibration)]]
      : [];
    const pointOf = (
      settings: Setting[],
      name = nameOf(settings) || 'the recipe',
    ): Sweep['points'][number] => ({
      name,
      recipe: recipeOf([...Object.entries(recipe), ...settings, ...calibration], beside),
    });
    const all = [
      ...gridOf(axes).map((settings) => pointOf(settings)),
      ...points.map(({ name, ...settings }) => pointOf(Object.entries(settings), name)),
    ];
    checkClaims(
      claims,
      all.map(({ name }) => name),
    );
    const results = path.basename(file).replace(/(\.quantlens-sweep)?\.\w+$/i, '') + RESULTS_SUFFIX;
    // The file's own place for results is for the file's own model.
    const usualOut = request.model ? `${nameCandidate({ path: base })}-${results}` : beside(out ?? results);
    return {
      model: withAdapter(base, adapter && !request.model ? beside(adapter) : undefined),
      out: path.resolve(request.out ?? usualOut),
      text: { ...movedText(choice, beside), ...(request.text && { file: path.resolve(request.text) }) },
      points: all,
      claims,
    };
  } catch (error) {
    throw badInput(`${file}: ${report(error).message.replace(/^(The sweep|A recipe|--set): /, '')}`);
  }
}

const figure = z.optional(z.number());
const score = z.looseObject({
  name: z.string(),
  bitsPerWeight: z.number(),
  relativeError: z.number(),
  bytes: z.number(),
  kl: figure,
  klError: figure,
  tensors: z.array(fields),
});

const RESULTS = z.looseObject({
  version: z.literal(SWEEP_VERSION),
  model: z.string(),
  adapter: z.optional(z.string()),
  text,
  basis: z.string(),
  points: z.array(
    z.object({
      name: z.string(),
      key: z.string(),
      recipe: fields,
      score: z.optional(score),
      failure: z.optional(z.string()),
      seconds: figure,
    }),
  ),
});

function moved(results: SweepResults, move: (file: string) => string): SweepResults {
  const points = results.points.map((point) => ({
    ...point,
    recipe: { ...point.recipe, calibration: movedText(point.recipe.calibration, move) },
  }));
  return {
    ...results,
    ...modelKeys(withAdapter(results.model, results.adapter), move),
    text: movedText(results.text, move) ?? {},
    points,
  };
}

export async function readResults(file: string): Promise<SweepResults> {
  const { data } = RESULTS.safeParse(await readVersioned(file, 'file of results', SWEEP_VERSION));
  if (!data)
    throw badInput(
      `${file} does not hold the results of a sweep. Give the sweep another "out", or pass --force to replace it.`,
    );
  const { model, adapter, ...results } = moved(data as SweepResults, (own) =>
    path.resolve(path.dirname(file), own),
  );
  return { ...results, model: withAdapter(model, adapter) };
}

/** The file is always whole. */
export function writeResults(out: string, results: SweepResults): Promise<void> {
  const relative = moved(results, (file) => path.relative(path.dirname(out), file).replaceAll(path.sep, '/'));
  return writeWholeFile({ out, force: true }, `${JSON.stringify(relative, null, 2)}\n`);
}

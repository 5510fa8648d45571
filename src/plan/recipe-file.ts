/** A recipe, read from wherever it was given: a file, a request, or both. */

import path from 'node:path';

import { parse, type ParseError, printParseErrorCode } from 'jsonc-parser';

import { isJsonObject, readText } from '../checkpoint/files';
import { asHubPath } from '../checkpoint/hub/address';
import { isTooDeep, TOO_DEEP } from '../checkpoint/limits';
import { parseRecipe, type Resolved, resolveRecipe } from '../methods/recipes/resolve';
import { RECIPE, type RecipeFile } from '../methods/recipes/schema';
import { badInput, report } from '../protocol/errors';
import { hasBudget, NO_BUDGET, RECIPE_VERSION, type RecipeRequest } from '../protocol/recipe';
import { withAdapter } from '../protocol/merged';

const ABOUT_THE_FILE = ['$schema', 'version', 'model', 'adapter', 'out'];

/** A file that people write, so comments and trailing commas are fine. `kind` and `version` are what it should be. */
export async function readVersioned(
  file: string,
  kind: string,
  version: number,
  unsaved?: string,
): Promise<unknown> {
  const [text, errors]: [string, ParseError[]] = [unsaved ?? (await readText(file)), []];
  if (isTooDeep(text)) throw badInput(`${file} is no ${kind}: ${TOO_DEEP}. Choose another file.`);
  const value: unknown = parse(text, errors, { allowTrailingComma: true });
  const [fault] = errors;
  if (fault)
    throw badInput(
      `${file}, line ${text.slice(0, fault.offset).split('\n').length}: it is not valid JSON (${printParseErrorCode(fault.error)}). Mend it.`,
    );
  if (isJsonObject(value) && Number(value.version) > version)
    throw badInput(
      `${file} is a ${kind} of version ${Number(value.version)}, and this Quantlens reads up to ${version}. Update Quantlens.`,
    );
  return value;
}

/** Its paths are resolved, and that of `model` includes the adapter. */
export async function readRecipeFile(file: string, unsaved?: string): Promise<RecipeFile> {
  const value = await readVersioned(file, 'recipe', RECIPE_VERSION, unsaved);
  try {
    const { model, adapter, out, calibration, ...recipe } = parseRecipe(value, 'The recipe');
    resolveRecipe(recipe);
    const beside = (own?: string): string | undefined => own && path.resolve(path.dirname(file), own);
    const located = (own?: string): string | undefined =>
      own?.startsWith('hf:') ? asHubPath(own) : beside(own);
    const base = located(model);
    return {
      ...recipe,
      model: base && withAdapter(base, located(adapter)),
      adapter: located(adapter),
      out: beside(out),
      ...(typeof recipe.tensorTypes === 'string' && { tensorTypes: located(recipe.tensorTypes) }),
      calibration: calibration && { ...calibration, file: beside(calibration.file) },
    };
  } catch (error) {
    throw badInput(`${file}: ${report(error).message.replace('The recipe: ', '')}`);
  }
}

const defined = <Fields extends object>(fields: Fields): Fields =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as Fields;

export async function resolveRequest({
  recipe: file,
  recipeText,
  set,
  ...request
}: RecipeRequest): Promise<Resolved> {
  const stored: RecipeFile = file ? await readRecipeFile(file, recipeText) : {};
  // Any kind of budget outranks the file's.
  const budget = hasBudget(request) ? NO_BUDGET : {};
  const fields = Object.entries({ ...stored, ...budget, ...defined(request) }).filter(
    ([key]) => key in RECIPE.shape && !ABOUT_THE_FILE.includes(key),
  );
  const calibration = defined({ ...stored.calibration, ...defined(request.calibration ?? {}) });
  return resolveRecipe(
    {
      ...Object.fromEntries(fields),
      calibration: (stored.calibration ?? request.calibration) && calibration,
    },
    set,
  );
}

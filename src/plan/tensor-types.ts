/** A recipe's list of GGUF types, from wherever it was given: as entries, in a text file, or as someone's GGUF. */

import { readText, statIfPresent } from '../checkpoint/files';
import { isGguf } from '../checkpoint/locate';
import { openCheckpoint } from '../checkpoint/open';
import { entriesFor, parseTypeRule, type TypeRule } from '../formats/type-list';
import { storedTypes } from '../loading/gguf-types';
import { architectureOf, type Model } from '../loading/model';
import { allModules, draftModules } from '../model/architecture';
import { badInput, badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import type { OutputKind } from '../protocol/jobs';
import type { Recipe } from '../protocol/recipe';
import { plural, someOf } from '../protocol/wording';
import { ggufNameOf } from '../runtimes/llama-cpp/types';

/** A list with an entry for each of 10,000 tensors has half of this. */
const MOST_BYTES = 2 ** 20;

interface TypeList {
  entries?: string[];
  rules: TypeRule[];
  problems: Problem[];
}

/** The names under which each matrix of a model may be stored. */
type Matrices = string[][];

export async function readTensorTypes(
  given: Recipe['tensorTypes'],
  model: Model,
  outputKind: OutputKind,
): Promise<TypeList> {
  if (given === undefined) return { rules: [], problems: [] };
  if (outputKind !== 'gguf')
    throw badUsage('A list of tensor types is for a GGUF. Write a .gguf file, or use overrides.');
  const matrices = matricesOf(model);
  if (typeof given === 'string' && (isGguf(given) || given.startsWith('hf:')))
    return copiedFrom(given, model, matrices);

  const source = typeof given === 'string' ? given : "The recipe's tensorTypes";
  const entries = typeof given === 'string' ? await readEntries(given) : given;
  const rules = entries.map((entry) => parseTypeRule(entry, source));
  const names = matrices.flat();
  const unused = rules.filter(({ pattern }) => !names.some((name) => pattern.test(name)));
  const message = `${source}: no matrix of ${model.path} matches ${someOf(unused.map(({ entry }) => entry))}.`;
  return { entries, rules, problems: unused.length > 0 ? [{ severity: 'warning', message }] : [] };
}

function matricesOf(model: Model): Matrices {
  ggufNameOf(model);
  const architecture = architectureOf(model);
  return [...allModules(architecture), ...draftModules(architecture)]
    .filter(({ expert, dimensions }) => !expert && dimensions.length > 1)
    .map(({ gguf: { name, pieces = [] } }) => [name, ...pieces.map((piece) => piece.name)]);
}

async function readEntries(file: string): Promise<string[]> {
  if (((await statIfPresent(file))?.size ?? 0) > MOST_BYTES)
    throw badInput(`${file} is too long for a list of tensor types. Give such a list, or a .gguf file.`);
  const entries = (await readText(file)).split(/\s+/).filter(Boolean);
  if (entries.length === 0) throw badInput(`${file} is empty. List entries such as ffn_down=q6_k in it.`);
  return entries;
}

async function copiedFrom(file: string, { path }: Model, matrices: Matrices): Promise<TypeList> {
  const theirs = new Map(
    // llama.cpp's converter may fuse the stacks of gate and up.
    [...storedTypes(await openCheckpoint(file))].flatMap(([name, type]) =>
      ['gate', 'up'].map((half) => [name.replace('ffn_gate_up_exps', `ffn_${half}_exps`), type] as const),
    ),
  );
  const ours = new Set(matrices.flat());
  const shared = new Map([...theirs].filter(([name]) => ours.has(name)));
  if (shared.size === 0)
    throw badInput(`${file} has none of the tensors of ${path}. Give a GGUF of the same model.`);

  const extra = [...theirs.keys()].filter((name) => !ours.has(name));
  const lacking = matrices.flatMap((names) =>
    names.some((name) => theirs.has(name)) ? [] : names.slice(0, 1),
  );
  const warnings = [
    extra.length > 0 &&
      `${file} has ${plural(extra.length, 'tensor')} that ${path} lacks (${someOf(extra)}), so it may be of another model.`,
    lacking.length > 0 &&
      `${file} lacks ${plural(lacking.length, 'tensor')} of ${path} (${someOf(lacking)}), whose types the format decides.`,
  ];
  const entries = entriesFor(shared);
  return {
    entries,
    rules: entries.map((entry) => parseTypeRule(entry, file)),
    problems: warnings.flatMap((message) => (message ? { severity: 'warning', message } : [])),
  };
}

/** From what a user wrote to a method that runs, and a recipe with nothing left unsaid. */

import { en } from 'zod/locales';
import * as z from 'zod/mini';

import { badUsage } from '../../protocol/errors';
import { itemAt } from '../../protocol/lists';
import { hasBudget, type Recipe, type StageChoice } from '../../protocol/recipe';
import type { RuntimeName } from '../../protocol/runtimes';
import { didYouMean } from '../../protocol/wording';
import type { Allocator } from '../allocation/allocator';
import { type Slot, SLOTS, STAGES } from '../catalogue';
import { presetNamed } from '../presets';
import type { Chosen, Preset, Variant } from '../presets/preset';
import type { Declared, Method, Stage } from '../stages';
import { RECIPE, type RecipeFile } from './schema';

z.config(en());

export interface Resolved {
  preset: Preset;
  method: Method;
  /** With every stage and option spelled out. */
  recipe: Recipe;
  /** The name of each stage of the method. */
  names: Map<Stage, string>;
  /** For each stage, the options that are not as the preset has them. */
  changedOptions: Map<Stage, string[]>;
  /** Whether the transforms were left to the preset. */
  hasUsualTransforms: boolean;
}

const USUAL: Recipe = { outliers: 'largest', codebook: 'usual', scales: 'usual', rounding: 'nearest' };

/** mlx-lm's own rounding does better than a group's minimum and maximum, so ours must too. */
const USUAL_IN: Partial<Record<RuntimeName, Recipe>> = { mlx: { scales: { name: 'usual', always: true } } };

/** Throws a message that names the first thing amiss. */
export function parseWith<Value>(
  schema: z.ZodMiniType<Value>,
  value: unknown,
  known: string[],
  subject: string,
): Value {
  const { data, error } = schema.safeParse(value);
  const [issue] = error?.issues ?? [];
  if (!issue) return data as Value;
  const [key = ''] = issue.code === 'unrecognized_keys' ? issue.keys : [];
  const fault = key
    ? `"${[...issue.path, key].join('.')}" is not known.${didYouMean(key, known)}${issue.path.length === 0 ? ` It takes: ${known.join(', ') || 'no options'}.` : ''}`
    : `"${issue.path.join('.')}": ${issue.message}.`;
  throw badUsage(`${subject}: ${fault}`);
}

export const parseRecipe = (value: unknown, subject: string): RecipeFile =>
  parseWith(RECIPE, value, Object.keys(RECIPE.shape), subject);

export function resolveRecipe(given: Recipe, settings: readonly string[] = []): Resolved {
  const pairs = settings.map(splitSetting);
  const isField = ([key]: [string, unknown]): boolean =>
    key.includes('.') ? /^(calibration|specimen)\./.test(key) : key in RECIPE.shape;
  const recipe = parseRecipe(pairs.filter(isField).reduce(setField, given), '--set');
  if (recipe.adapter !== undefined)
    throw badUsage(
      'An adapter belongs to the model. Give it with --adapter, or as "adapter" beside "model".',
    );
  const preset = presetNamed(recipe.method ?? (recipe.fit === undefined ? undefined : 'auto'));

  if (recipe.effort && !preset.variants?.quick)
    throw badUsage(`An effort is for the method auto, and this is ${preset.name}. Add --method auto.`);
  // A budget needs something to spend it.
  const isMix = !recipe.format || (/^i?q\d/i.test(recipe.format) && !recipe.pure);
  const spends = hasBudget(recipe) || (preset.remixes && isMix && !recipe.tensorTypes);
  const usual = {
    ...USUAL,
    ...(recipe.runtime && USUAL_IN[recipe.runtime]),
    allocator: spends ? (preset.spends ?? 'fisher') : undefined,
  };
  const defaultsUnder = (slot: Slot, variant?: Variant): Chosen[] =>
    choose(slot, variant?.[slot], preset.stages[slot] ?? usual[slot]);
  const chosenUnder = (variant?: Variant): Record<Slot, Chosen[]> => {
    const stages = Object.fromEntries(
      SLOTS.map((slot) => [slot, choose(slot, recipe[slot], defaultsUnder(slot, variant))]),
    ) as Record<Slot, Chosen[]>;
    for (const pair of pairs.filter((own) => !isField(own))) setOption(stages, ...pair);
    return stages;
  };
  const offered =
    (recipe.schedule === 'paper' ? preset.variants?.paper : undefined) ??
    preset.variants?.[recipe.effort ?? 'normal'];
  const variant = typeof offered === 'function' ? offered(chosenUnder()) : offered;
  const chosen = chosenUnder(variant);
  const names = new Map<Stage, string>();
  const changedOptions = new Map<Stage, string[]>();
  const make = <Kind extends Stage>(slot: Slot, known: Declared<Kind>[]): Kind[] =>
    chosen[slot].map((choice) => {
      const { name } = choice;
      const declared = declaredAs(slot, name, known);
      const options = optionsOf(choice, declared);
      const ofPreset = defaultsUnder(slot, variant).find((own) => own.name === name);
      const usualOptions = optionsOf(ofPreset ?? { name }, declared);

      const stage = declared.make(options);
      Object.assign(choice, options);
      names.set(stage, name);
      changedOptions.set(
        stage,
        Object.keys(options).filter((key) => options[key] !== usualOptions[key]),
      );
      return stage;
    });
  const one = <Kind extends Stage>(slot: Slot, known: Declared<Kind>[]): Kind => {
    const [stage] = make(slot, known);
    if (!stage)
      throw badUsage(`A recipe needs a stage for ${slot}. To leave weights as they are, use the format f32.`);
    return stage;
  };
  const method: Method = {
    transforms: make('transforms', STAGES.transforms),
    allocator: make<Allocator>('allocator', STAGES.allocator)[0],
    target: make('target', STAGES.target)[0],
    outliers: one('outliers', STAGES.outliers),
    codebook: one('codebook', STAGES.codebook),
    scales: one('scales', STAGES.scales),
    rounding: one('rounding', STAGES.rounding),
    residual: make('residual', STAGES.residual)[0],
    tuning: make('tuning', STAGES.tuning)[0],
  };
  const { allocator } = method;
  if (allocator?.among) {
    method.allocator = allocator.among(method);
    names.set(method.allocator, itemAt(chosen.allocator, 0).name);
    names.delete(allocator);
    changedOptions.set(method.allocator, changedOptions.get(allocator) ?? []);
  }
  const spelled = Object.fromEntries(
    SLOTS.map((slot) => [slot, slot === 'transforms' ? chosen[slot] : (chosen[slot][0] ?? 'none')]),
  );
  const text = variant?.calibration && { calibration: { ...variant.calibration, ...recipe.calibration } };
  return {
    preset,
    method,
    names,
    changedOptions,
    hasUsualTransforms: !recipe.transforms,
    recipe: { ...recipe, ...spelled, ...text, method: preset.name },
  };
}

/** All of them, with their defaults. */
const optionsOf = ({ name, ...given }: Chosen, { options }: Declared<Stage>): Record<string, unknown> =>
  parseWith(z.strictObject(options), given, Object.keys(options), `The stage ${name}`);

function declaredAs<Kind extends Stage>(slot: Slot, name: string, known: Declared<Kind>[]): Declared<Kind> {
  const [found, names] = [
    known.find((declared) => declared.name === name),
    known.map((declared) => declared.name),
  ];
  if (!found)
    throw badUsage(
      `"${name}" is no stage for ${slot}.${didYouMean(name, names)} There are: ${names.join(', ')}.`,
    );
  return found;
}

/** A stage that the preset has too keeps the preset's options, where the recipe gives none. */
function choose(
  slot: Slot,
  given: StageChoice | StageChoice[] | undefined,
  preset: StageChoice | StageChoice[] = [],
): Chosen[] {
  const listed = (choices: StageChoice | StageChoice[]): Exclude<StageChoice, string>[] =>
    [choices].flat().map((choice) => (typeof choice === 'string' ? { name: choice } : choice));
  const defaults = listed(preset);
  return listed(given ?? preset).flatMap((choice) => {
    const name = choice.name ?? defaults[0]?.name;
    if (!name) throw badUsage(`The method has no stage for ${slot}, so the recipe must name one.`);
    return name === 'none' ? [] : { ...defaults.find((own) => own.name === name), ...choice, name };
  });
}

function splitSetting(setting: string): [string, unknown] {
  const [, key, text = ''] = /^([^=]+)=(.*)$/s.exec(setting) ?? [];
  if (!key) throw badUsage(`--set takes KEY=VALUE, such as alpha=0.3 or target=qep, and got "${setting}".`);
  try {
    return [key.trim(), JSON.parse(text)];
  } catch {
    return [
      key.trim(),
      key.trim() === 'transforms'
        ? text.split(',').filter(Boolean)
        : key.trim() === 'menu'
          ? text.split(/[ +]/)
          : text,
    ];
  }
}

function setField(recipe: Recipe, [key, value]: [string, unknown]): Recipe {
  const [field, inner] = key.split('.') as ['calibration' | 'specimen', string?];
  return { ...recipe, [field]: inner ? { ...recipe[field], [inner]: value } : value };
}

/** The key is an option, alone or after the name of a stage or slot. Alone, it goes to every stage that has it. */
function setOption(chosen: Record<Slot, Chosen[]>, key: string, value: unknown): void {
  const offered = SLOTS.flatMap((slot) =>
    chosen[slot].flatMap((choice) =>
      Object.keys(declaredAs<Stage>(slot, choice.name, STAGES[slot]).options).map((option) => ({
        choice,
        option,
        keys: [`${choice.name}.${option}`, `${slot}.${option}`, option],
      })),
    ),
  );
  const matches = offered.filter(({ keys }) => keys.includes(key));
  for (const { choice, option } of matches) choice[option] = value;
  if (matches.length > 0) return;
  const near = didYouMean(key, [...offered.flatMap(({ keys }) => keys), ...Object.keys(RECIPE.shape)]);
  throw badUsage(
    `--set: no stage of this recipe has the option "${key}".${near} They have: ${offered.map(({ keys }) => keys[0]).join(', ') || 'none'}.`,
  );
}

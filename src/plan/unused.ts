/** What a recipe asks for and will not get, and what its method would have brought. Neither stops a job, and neither goes unsaid. */

import { groups } from 'd3-array';

import type { Format } from '../formats/format';
import { nameFormat, parseFormat } from '../formats/names';
import { whyNoScalesAreFitted } from '../methods/pipeline';
import type { Scheme } from '../methods/recipes/scheme';
import { type Stage, stagesOf, type Unused } from '../methods/stages';
import type { Problem } from '../protocol/inspection';
import { hasBudget } from '../protocol/recipe';
import { someOf } from '../protocol/wording';

/** `formats` are those that go through the stages. */
export const unusedProblems = (scheme: Scheme, formats: readonly Format[]): Problem[] =>
  [...unusedStages(scheme, formats), ...unusedFields(scheme), ...droppedFormats(scheme, formats)].map(
    (message) => ({ severity: 'warning', message }),
  );

function unusedStages(scheme: Scheme, formats: readonly Format[]): string[] {
  const { method, names, changedOptions, recipe } = scheme;
  const findings = (stage: Stage, format: Format): Unused[] => {
    const ofPipeline = stage === method.scales && whyNoScalesAreFitted(format);
    // A lattice's own search is that very one.
    if (ofPipeline) return format.lattice && names.get(stage) === 'search' ? [] : [{ reason: ofPipeline }];
    return stage.ignores?.({ format, method, hasBudget: hasBudget(recipe) }).filter((own) => !!own) ?? [];
  };
  /** Those that the recipe has asked for. Every recipe has a stage for scales, so the usual one is no request. */
  const subjectsOf = (stage: Stage, options?: string[]): string[] => {
    const name = names.get(stage);
    if (!options) return name === 'usual' ? [] : [`The stage ${name}`];
    const asked = options.filter((option) => changedOptions.get(stage)?.includes(option));
    return asked.map((option) => `The option ${name}.${option}`);
  };
  const found = stagesOf(method).flatMap((own) =>
    formats.flatMap((format) =>
      findings(own, format).flatMap(({ stage = own, options, reason }) =>
        subjectsOf(stage, options).map((subject) => ({ subject, reason, format: nameFormat(format) })),
      ),
    ),
  );
  return groups(
    found,
    ({ subject }) => subject,
    ({ reason }) => reason,
  ).flatMap(([subject, byReason]) =>
    byReason.map(
      ([reason, own]) => `${subject} does nothing to ${someOf(own.map(({ format }) => format))}: ${reason}.`,
    ),
  );
}

function unusedFields({
  recipe,
  preset,
  method,
  outputKind,
  calibration,
  scoresFirst,
  format,
}: Scheme): string[] {
  const isGguf = outputKind === 'gguf';
  return [
    !!recipe.calibration &&
      !calibration &&
      !scoresFirst &&
      `${preset.name} has no use for calibration with ${format}. Add --set scales=search, or choose a method such as gptq.`,
    recipe.schedule === 'paper' &&
      !preset.variants?.paper &&
      `${preset.name} has no schedule of a paper. For more text, use --sequences and --length.`,
    recipe.iq === false &&
      (!method.allocator || !!recipe.menu) &&
      `--no-iq takes IQ types off an allocator's usual menu, and this recipe has ${recipe.menu ? 'a menu of its own' : 'no allocator'}.`,
    !isGguf && !!recipe.splitSize && 'A split size is for a GGUF, so it does nothing to this folder.',
    !isGguf && !!recipe.pure && '--pure is for a GGUF, so it does nothing to this folder.',
    !isGguf && !!recipe.mmproj && 'An mmproj goes beside a GGUF. This folder keeps its towers itself.',
    isGguf &&
      !!recipe.towers &&
      'The key "towers" is for a folder. Beside a GGUF, "mmproj" gives their type.',
  ].filter((message) => typeof message === 'string');
}

/** A preset brings its formats only to a recipe that names none. */
function droppedFormats(
  { recipe, preset, outputKind, activations }: Scheme,
  formats: readonly Format[],
): string[] {
  const { format, ...usual } = preset.formats ?? {};
  const outliers = format && parseFormat(format).outliers;
  const dropped = [
    !!usual.activations &&
      !recipe.activations && {
        what: `${usual.activations} activations`,
        flag: `--activations ${usual.activations}`,
      },
    !!usual.kv && !recipe.kv && { what: `a ${usual.kv} cache`, flag: `--kv ${usual.kv}` },
    !!usual.staticActivations &&
      recipe.staticActivations === undefined &&
      (!!activations || !recipe.activations) && {
        what: 'static activation scales',
        flag: '--static-activations',
      },
    !!outliers &&
      formats.every((own) => !own.outliers) && {
        what: 'outliers',
        flag: `the format option outliers=${outliers}`,
      },
  ].filter((own) => !!own);
  if (dropped.length === 0) return [];
  const wayOut =
    outputKind === 'gguf'
      ? 'A GGUF holds weights only; write a folder to have them'
      : `Add ${dropped.map(({ flag }) => flag).join(' and ')} for the whole method`;
  return [
    `${preset.name} is meant to have ${dropped.map(({ what }) => what).join(' and ')}, which this recipe's own formats leave out. ${wayOut}.`,
  ];
}

/** The command that writes one result, or a set. */

import type { Command } from 'commander';

import { badUsage } from '../protocol/errors';
import type { Destination, QuantizeRequest } from '../protocol/jobs';
import { withAdapter } from '../protocol/merged';
import { LABEL, type SetRequest } from '../protocol/sets';
import { ADAPTER } from './adapter';
import { CHECKPOINT, FORCE, size } from './options';
import { planLines, quantizedLines, quantizedSetLines, setPlanLines } from './plans';
import { addRecipeOptions, type RecipeOptions, toRecipe } from './recipe';
import { failOnErrors, type Session } from './session';

type QuantizeOptions = RecipeOptions & Partial<Destination> & { adapter?: string; dryRun?: boolean };

const SETS = `
A list for --format, --size, --fit or --bits writes a set, from one calibration:
  --format q4_k_m,q5_k_m --out gguf         gguf/MODEL-Q4_K_M.gguf, ...
  --size 3GB,4GB --out small.gguf           small-3GB.gguf, ...
  --format int4,fp8 --out 'model-${LABEL}'   model-int4/, ...`;

export function addQuantizeCommand(program: Command, start: () => Session): void {
  addRecipeOptions(program.command('quantize'))
    .description('write a smaller model, or a set of them')
    .argument('[checkpoint]', `${CHECKPOINT[1]} (default: the recipe's model)`)
    .option('--out <path>', "a .gguf file or a folder to write (default: the recipe's out)")
    .option(...ADAPTER)
    .option('--split-size <bytes>', 'split a GGUF into files of at most this size, such as 50GB', size)
    .option('--dry-run', 'print the plan and write nothing')
    .option(...FORCE)
    .addHelpText('after', SETS)
    .action(async (given: string | undefined, { dryRun, ...options }: QuantizeOptions) => {
      using session = start();
      const request = await toRequest(session, given, options);
      const { format = [], size = [], fit = [], bits = [] } = options;
      const isSet = request.out.includes(LABEL) || [format, size, fit, bits].some(({ length }) => length > 1);
      if (isSet) await runSet(session, { ...request, lists: { format, size, fit, bits } }, dryRun);
      else await runOne(session, request, dryRun);
    });
}

async function toRequest(
  session: Session,
  given: string | undefined,
  { adapter, force, out: asked, ...recipe }: QuantizeOptions,
): Promise<QuantizeRequest> {
  const named = recipe.recipe ? await session.engine.ask('recipe', { file: recipe.recipe }) : {};
  const path = given ?? named.model;
  const out = asked ?? named.out;
  if (!path || !out)
    throw badUsage(
      `Give ${path ? '--out' : 'a checkpoint'}, or a --recipe that names ${path ? 'an "out"' : 'a "model"'}.`,
    );
  return { ...toRecipe(recipe), path: withAdapter(path, adapter ?? named.adapter), out, force };
}

async function runOne(session: Session, request: QuantizeRequest, isDry = false): Promise<void> {
  if (!isDry)
    return session.print(await session.run('quantize', { ...request, downloads: true }), quantizedLines);
  const plan = await session.engine.ask('plan', request);
  session.print(plan, planLines);
  failOnErrors(plan);
}

async function runSet(session: Session, request: SetRequest, isDry = false): Promise<void> {
  if (!isDry)
    return session.print(
      await session.run('quantizeSet', { ...request, downloads: true }),
      quantizedSetLines,
    );
  const plan = await session.engine.ask('planSet', request);
  session.print(plan, setPlanLines);
  failOnErrors(plan);
}

/** The command that writes one result, or a set. */

import type { Command } from 'commander';

import type { Card } from '../protocol/card';
import { badUsage, Failure, report } from '../protocol/errors';
import type { Destination, QuantizeRequest, QuantizeResult } from '../protocol/jobs';
import { withAdapter } from '../protocol/merged';
import { LABEL, type SetRequest } from '../protocol/sets';
import { ADAPTER } from './adapter';
import { cardLines } from './card';
import { CHECKPOINT, FORCE, size } from './options';
import { planLines, quantizedLines, quantizedSetLines, setPlanLines } from './plans';
import { addRecipeOptions, type RecipeOptions, toRecipe } from './recipe';
import { failOnErrors, type Session } from './session';

type QuantizeOptions = RecipeOptions &
  Partial<Destination> & { adapter?: string; dryRun?: boolean; card?: boolean };
type Mode = Pick<QuantizeOptions, 'dryRun' | 'card'>;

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
    .option('--card', 'then measure it beside the usual file of its size, and write a model card')
    .option(...FORCE)
    .addHelpText('after', SETS)
    .action(async (given: string | undefined, { dryRun, card, ...options }: QuantizeOptions) => {
      using session = start();
      const request = await toRequest(session, given, options);
      const { format = [], size = [], fit = [], bits = [] } = options;
      const isSet = request.out.includes(LABEL) || [format, size, fit, bits].some(({ length }) => length > 1);
      if (isSet) await runSet(session, { ...request, lists: { format, size, fit, bits } }, { dryRun, card });
      else await runOne(session, request, { dryRun, card });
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

type Carded = QuantizeResult & { card?: Card };

const linesOfCard = ({ card }: Carded): string[] => (card ? ['', ...cardLines(card)] : []);

async function withCard(session: Session, result: QuantizeResult): Promise<Carded> {
  try {
    const card = await session.run('card', { path: result.out });
    return { ...result, card, problems: [...result.problems, ...card.problems] };
  } catch (error) {
    const failure = report(error);
    const sequel = `${result.out} is written, but not its card. To try that again: quantlens card ${result.out}`;
    throw Failure.from({ ...failure, message: `${failure.message}\n${sequel}` });
  }
}

async function runOne(session: Session, request: QuantizeRequest, { dryRun, card }: Mode): Promise<void> {
  if (!dryRun) {
    const result = await session.run('quantize', { ...request, downloads: true });
    const carded = card ? await withCard(session, result) : result;
    return session.print(carded, (own) => [...quantizedLines(own), ...linesOfCard(own)]);
  }
  const plan = await session.engine.ask('plan', request);
  session.print(plan, planLines);
  failOnErrors(plan);
}

async function runSet(session: Session, request: SetRequest, { dryRun, card }: Mode): Promise<void> {
  if (!dryRun) {
    const result = await session.run('quantizeSet', { ...request, downloads: true });
    const members: Carded[] = [];
    for (const member of result.members) members.push(card ? await withCard(session, member) : member);
    const problems = [...result.problems, ...members.flatMap((member) => member.card?.problems ?? [])];
    return session.print({ ...result, members, problems }, (set) => [
      ...quantizedSetLines(set),
      ...members.flatMap(linesOfCard),
    ]);
  }
  const plan = await session.engine.ask('planSet', request);
  session.print(plan, setPlanLines);
  failOnErrors(plan);
}

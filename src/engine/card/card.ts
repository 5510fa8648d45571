/** The job that measures a result beside the usual file of its size, and writes its model card. */

import path from 'node:path';

import { least } from 'd3-array';

import { sizeCurveOf } from '../../charts/size-curve';
import { companionText } from '../../checkpoint/companions';
import { readRecord } from '../../checkpoint/output/record';
import { type Model, sizeOf } from '../../loading/model';
import { openWholeModel } from '../../loading/open';
import { parseRecipe } from '../../methods/recipes/resolve';
import { commandOf, finishPlan } from '../../plan/model-plan';
import type { Frontier } from '../../protocol/allocation';
import type { Card, Measured } from '../../protocol/card';
import type { EngineSettings } from '../../protocol/engine';
import { badInput, report, unlessRefused } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { CandidateScore, Progress } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import type { Recipe } from '../../protocol/recipe';
import { frontierOf } from '../allocation/forecast';
import { type OpenRecipe, openRecipe, scoreRecipe } from '../allocation/sessions';
import { compare } from '../compare/compare';
import { toSvg } from '../exports/images';
import type { JobCall } from '../progress';
import { cardText } from './markdown';
import { placeCard, writeSealed } from './placing';

const CHART_SIZE = { width: 720, height: 380 };

export async function writeCard(
  request: { path: string },
  settings: EngineSettings,
  call: JobCall,
): Promise<Card> {
  const result = await openWholeModel(request.path);
  const { source, recipe } = await originOf(result);
  const opened = await openRecipe(source, recipe);
  const problems: Problem[] = [];
  await scoreRecipe(opened, settings, call).catch((error: unknown) => {
    unlessRefused(error);
    problems.push({
      severity: 'warning',
      message: `The card's chart has no curve. ${report(error).message}`,
    });
  });
  const frontier = await frontierOf(opened, call.signal);

  const usual = usualFile(opened, frontier, sizeOf(result));
  const update = (progress: Progress): void =>
    call.update({
      ...progress,
      stage: progress.stage ? 'making the usual file' : 'measuring',
      notice: undefined,
    });
  const candidates = [{ path: result.path }, ...(usual ? [usual.recipe] : [])];
  const comparison = await compare({ reference: source.path, candidates, text: {} }, settings, {
    ...call,
    update,
  });
  const { tokens, reference } = comparison;
  if (tokens === undefined || reference.perplexity === undefined) throw new Error('Nothing was run.');
  const figures = {
    result: measuredAs(result.name, itemAt(comparison.candidates, 0)),
    usual: usual && { ...measuredAs(usual.name, itemAt(comparison.candidates, 1)), how: usual.how },
    original: { bytes: reference.bytes, perplexity: reference.perplexity },
    tokens,
  };

  const sourceCard = await companionText(source, 'README.md');
  const { file, chart, replacesSourceCard, remarks } = await placeCard(result, sourceCard);
  const text = cardText({
    ...figures,
    source,
    sourceCard,
    quotesSourceCard: replacesSourceCard,
    recipe,
    runtime: opened.runtime,
    command: commandOf(await finishPlan(opened.flat), path.basename(result.path)),
    chartName: path.basename(chart),
  });
  await writeSealed(chart, await toSvg(sizeCurveOf({ frontier, card: figures }), CHART_SIZE));
  await writeSealed(file, text);
  return { ...figures, file, problems: [...problems, ...remarks] };
}

async function originOf(result: Model): Promise<{ source: Model; recipe: Recipe }> {
  const record = await readRecord(result);
  if (!record?.source)
    throw badInput(
      `${result.path} has no record of what it was made from, so it cannot be given a card. To measure it: quantlens compare ORIGINAL ${result.path} --text`,
    );
  const { calibration, ...recipe } = parseRecipe(record.recipe, `The record of ${result.path}`);
  const home = result.folder ?? path.dirname(result.path);
  const file = calibration?.file && path.resolve(home, calibration.file);
  return {
    source: await openWholeModel(record.source),
    recipe: { ...recipe, calibration: calibration && { ...calibration, file } },
  };
}

/** As people would make it: a GGUF with an imatrix, which is of the recipe's own text, and a folder by plain rounding. */
function usualFile(
  { flat: { scheme }, runtime }: OpenRecipe,
  { usual }: Frontier,
  bytes: number,
): { name: string; how: string; recipe: Recipe } | undefined {
  const nearest = least(usual, (own) => Math.abs(Math.log(own.bytes / bytes)));
  const isGguf = scheme.outputKind === 'gguf';
  const isPlain =
    scheme.preset.name === 'rtn' &&
    !scheme.method.allocator &&
    scheme.calibration === (isGguf ? 'importance' : undefined);
  if (!nearest || (isPlain && nearest.format === scheme.format && nearest.bytes === bytes)) return undefined;
  return {
    name: nearest.format,
    how: isGguf ? "llama-quantize's mix of that name, with an imatrix" : 'rounded to nearest',
    recipe: {
      runtime: runtime.name,
      format: nearest.format,
      calibration: isGguf ? (scheme.recipe.calibration ?? {}) : undefined,
    },
  };
}

function measuredAs(name: string, score: CandidateScore): Measured {
  const { bytes, bitsPerWeight, kl, klError, top1, perplexity } = score;
  if (kl === undefined || klError === undefined || top1 === undefined || perplexity === undefined)
    throw new Error(`${name} was not run.`);
  return { name, bytes, bitsPerWeight, kl, klError, top1, perplexity };
}

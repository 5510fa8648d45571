/** A comparison as one HTML file, which loads nothing and runs nothing. */

import path from 'node:path';

import { select } from 'd3';
import { parseHTML } from 'linkedom';

import { depthOf } from '../../charts/curves';
import { describeDrawing } from '../../charts/draw';
import { ERROR, matricesOf, withFigures } from '../../charts/figures';
import { modelMapOf } from '../../charts/model-map';
import { tradeoffOf } from '../../charts/tradeoff';
import { checkExport, writeWholeFile } from '../../checkpoint/output/file';
import { openModel } from '../../loading/open';
import { ANSWER_COLUMNS } from '../../protocol/answers';
import type { Drawing, MapDrawing } from '../../protocol/drawings';
import type { Exported, ReportRequest } from '../../protocol/exports';
import type { TensorSummary } from '../../protocol/inspection';
import type { CandidateScore } from '../../protocol/jobs';
import { scoreColumns } from '../../protocol/scores';
import { formatBytes, plural } from '../../protocol/wording';
import { inspect } from '../inspect';
import { toSvg } from './images';
import { ANSWER_STYLE, appendAnswers } from './report-answers';

const BLANK = `<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width"><style>
body { max-width: 880px; margin: 2em auto; padding: 0 1em; background: #fff; color: #1f1f1f; font: 15px/1.5 system-ui, sans-serif }
h1 { font-size: 1.6em; overflow-wrap: anywhere } h2 { margin-top: 2em; font-size: 1.15em }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 4px 0 4px 14px; border-bottom: 1px solid #ddd; text-align: right }
th:first-child { padding-left: 0; text-align: left; overflow-wrap: anywhere } tbody th { font-weight: normal }
img { display: block; max-width: 100%; margin-top: 1em } dt { margin-top: 0.5em; font-weight: 600 } dd { margin: 0 }
${ANSWER_STYLE}
</style></head><body></body></html>`;

/** Each candidate's error, on one colour scale. */
function errorMaps(tensors: TensorSummary[], candidates: CandidateScore[]): MapDrawing[] {
  const rows = candidates.map((candidate) => withFigures(tensors, candidate.tensors));
  const { scale } = modelMapOf(rows.flat(), ERROR);
  if (!scale) return [];
  return candidates.map(({ name }, index) => ({
    ...modelMapOf(rows[index] ?? [], ERROR),
    scale,
    title: name,
  }));
}

export async function saveReport(request: ReportRequest): Promise<Exported> {
  await checkExport(request);
  const { reference, candidates, tokens, generation, problems } = request.comparison;
  const { document } = parseHTML(BLANK);
  const main = select(document.body).append('main');
  const title = `${reference.name}, quantized`;
  const show = async (drawing: Drawing): Promise<void> => {
    const address = `data:image/svg+xml;base64,${Buffer.from(await toSvg(drawing)).toString('base64')}`;
    main.append('img').attr('alt', describeDrawing(drawing)).attr('src', address);
  };
  // Its library does not escape a title.
  select(document.head).append('title').text(title.replace(/[<&]/g, '\ufffd'));
  main.append('h1').text(title);
  const run =
    tokens &&
    ` KL is measured on ${plural(tokens, 'token')} of ${request.text ?? 'the bundled text'}, where the original's perplexity is ${reference.perplexity?.toFixed(2)}.`;
  main.append('p').text(`The original takes ${formatBytes(reference.bytes)}.${run || ''}`);
  for (const message of new Set(problems.map(({ message }) => message)))
    main.append('p').text(`Note: ${message}`);

  const table = main.append('table');
  const columns = [...scoreColumns(!!tokens), ...(generation ? ANSWER_COLUMNS : [])];
  const heading = table.append('thead').append('tr');
  for (const own of ['Candidate', ...columns.map((column) => column.title)])
    heading.append('th').attr('scope', 'col').text(own);
  const rows = table.append('tbody').selectAll('tr').data(candidates).join('tr');
  rows
    .append('th')
    .attr('scope', 'row')
    .text(({ name }) => name);
  for (const { text } of columns) rows.append('td').text((score) => text(score) ?? '–');

  for (const drawing of [tradeoffOf(candidates), depthOf(candidates)]) if (drawing) await show(drawing);
  if (generation) appendAnswers(main, generation, candidates);
  const maps = errorMaps(matricesOf(await inspect(await openModel(request.reference))), candidates);
  if (maps.length > 0) main.append('h2').text('Where the error is');
  for (const map of maps) await show(map);

  main.append('h2').text('What the columns mean');
  const terms = main.append('dl').selectAll('div').data(columns).join('div');
  terms.append('dt').text((column) => column.title);
  terms.append('dd').text(({ hint }) => `${hint}.`);
  await writeWholeFile(request, `<!doctype html>${document.documentElement.outerHTML}\n`);
  return { out: path.resolve(request.out), title };
}

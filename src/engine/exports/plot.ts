/** The pictures of the views, gathered with no editor. */

import {
  BITS,
  ERROR,
  figureOf,
  FIGURES,
  matricesOf,
  PEAK,
  type Row,
  type TensorFigure,
  TOTAL,
  USAGE,
  withFigures,
  withUsage,
} from '../../charts/figures';
import { extentOf, LAYER_STYLES, scaleFor } from '../../charts/layers';
import { colouredAmong } from '../../charts/matrix';
import { modelMapOf } from '../../charts/model-map';
import { inside } from '../../charts/surface';
import { FRAME } from '../../charts/tensor';
import { tradeoffOf } from '../../charts/tradeoff';
import { tileFor } from '../../charts/viewport';
import { openModel } from '../../loading/open';
import type { Drawing, MapDrawing } from '../../protocol/drawings';
import type { EngineSettings } from '../../protocol/engine';
import { badInput, badUsage } from '../../protocol/errors';
import type { Exported, PlotRequest } from '../../protocol/exports';
import { matrixShape, overlap, whole } from '../../protocol/geometry';
import type { Inspection, Problem, TensorSummary } from '../../protocol/inspection';
import { RESULTS_SUFFIX } from '../../protocol/sweep';
import type { Subject } from '../../protocol/view';
import { didYouMean, formatShape, someOf } from '../../protocol/wording';
import { survey } from '../checks/scan';
import { compare } from '../compare/compare';
import { inspect } from '../inspect';
import type { JobCall } from '../progress';
import { saliency } from '../saliency/saliency';
import { usage } from '../saliency/usage';
import { readResults } from '../sweep/files';
import { Viewer } from '../viewer/viewer';
import { checkSheet, saveDrawing, sizeOf } from './images';

export async function plot(request: PlotRequest, settings: EngineSettings, call: JobCall): Promise<Exported> {
  await checkSheet(request);
  const { drawing, problems } = await gather(request, settings, call);
  return { ...(await saveDrawing({ ...request, drawing })), problems };
}

async function gather(
  request: PlotRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<{ drawing: Drawing; problems?: Problem[] }> {
  const { path, format, metric, labels, calibration, tensor, picture } = request;
  if (path.toLowerCase().endsWith(RESULTS_SUFFIX))
    return { drawing: tradeoffOf((await readResults(path)).points.flatMap(({ score }) => score ?? [])) };

  const model = await inspect(await openModel(path));
  if (picture !== undefined) return { drawing: methodPicture(model, picture) };
  if (request.figure === USAGE.key) {
    const found = await usage({ path, calibration }, settings, call);
    return { drawing: modelMap(model, withUsage(model.tensors, found), USAGE), problems: found.problems };
  }
  const subject = { path, format, original: format ? undefined : (request.original ?? model.original) };
  const matrix =
    tensor === undefined
      ? undefined
      : oneOf(
          model.tensors.flatMap((own) => own.members ?? own),
          ({ name }) => name,
          tensor,
          `tensor of ${path}`,
        );
  const studied = request.layer === 'saliency' ? (metric ?? 'fisher') : metric;
  const study = studied
    ? await saliency(
        { path, metric: studied, labels, calibration, candidate: format ? { format } : undefined },
        settings,
        call,
      )
    : undefined;

  const drawing = matrix
    ? await tensorPicture(matrix, { ...subject, saliency: study }, request, call.signal)
    : study
      ? modelMap(model, withUsage(withFigures(matricesOf(model), study.tensors), study.usage), {
          ...TOTAL,
          label: `Total ${study.metric}`,
        })
      : await measuredMap(model, subject, request.figure, settings, call);
  return { drawing, problems: study?.problems };
}

/** By its name, or by any part that no other has. */
function oneOf<Item>(items: Item[], nameOf: (item: Item) => string, wanted: string, noun: string): Item {
  const exact = items.filter((item) => nameOf(item) === wanted);
  const found =
    exact.length > 0
      ? exact
      : items.filter((item) => nameOf(item).toLowerCase().includes(wanted.toLowerCase()));
  if (found[0] && found.length === 1) return found[0];
  throw badInput(
    found.length > 1
      ? `"${wanted}" names more than one ${noun}: ${someOf(found.map(nameOf), 8)}. Give more of the name.`
      : `There is no ${noun} named "${wanted}".${didYouMean(wanted, items.map(nameOf))} It has: ${someOf(items.map(nameOf), 8) || 'none'}.`,
  );
}

function methodPicture(model: Inspection, title: string): Drawing {
  const picture = oneOf(model.pictures, (own) => own.title, title, `picture of ${model.path}`);
  if (picture.kind === 'tensors') return modelMap(model, model.tensors, figureOf(picture));
  return picture.kind === 'heatmap' ? colouredAmong(model.pictures, picture) : picture;
}

function modelMap({ name, path }: Inspection, rows: Row[], figure: TensorFigure): MapDrawing {
  const map = modelMapOf(rows, figure);
  if (map.cells.length === 0)
    throw badInput(`${path} has no layers to make a map of. Draw one tensor with --tensor.`);
  return { ...map, title: `${name}: ${map.title}` };
}

async function measuredMap(
  model: Inspection,
  subject: Subject,
  asked: PlotRequest['figure'],
  settings: EngineSettings,
  call: JobCall,
): Promise<MapDrawing> {
  const { path, format, original } = subject;
  const hasError = !!(format ?? original);
  const figure = FIGURES.find(({ key }) => key === asked) ?? (hasError ? ERROR : PEAK);
  if (figure === ERROR && !hasError)
    throw badUsage('Error is measured against an original. Add --format or --original.');
  const figures =
    format && (figure === ERROR || figure === BITS)
      ? (await compare({ reference: path, candidates: [{ format }] }, settings, call)).candidates[0]?.tensors
      : figure.measured
        ? (await survey(subject, call)).figures
        : [];
  return modelMap(model, withFigures(model.tensors, figures), figure);
}

async function tensorPicture(
  { name, shape: dimensions }: TensorSummary,
  subject: Subject,
  request: PlotRequest,
  signal: AbortSignal,
): Promise<Drawing> {
  const {
    layer = subject.saliency ? 'saliency' : (subject.format ?? subject.original) ? 'error' : 'weights',
  } = request;
  const [viewer, viewed, shape] = [new Viewer(0), { subject, tensor: name }, matrixShape(dimensions)];
  const title = [name, subject.format].filter(Boolean).join(', ');
  if (layer === 'histogram') return { kind: layer, title, ...(await viewer.detail(viewed, signal)) };

  const { rows = { start: 0, end: shape.rows }, columns = { start: 0, end: shape.columns } } = request;
  const asked = {
    row: rows.start,
    column: columns.start,
    rows: rows.end - rows.start,
    columns: columns.end - columns.start,
  };
  const view = overlap(asked, whole(shape));
  if (!view)
    throw badUsage(
      `${name} has the shape ${formatShape(dimensions)}, and --rows or --columns lie outside it.`,
    );
  const tile = await viewer.tile(
    { ...viewed, layer, ...tileFor(view, shape, inside(sizeOf(request), FRAME)) },
    signal,
  );
  if ('reason' in tile) throw badInput(`${name} of ${subject.path}: ${tile.reason}`);
  return {
    kind: 'tensor',
    title,
    layer,
    view,
    tiles: [tile],
    scale: scaleFor(LAYER_STYLES[layer], [extentOf(tile)], true),
  };
}

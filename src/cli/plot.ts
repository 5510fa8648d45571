/** The command that draws. */

import { type Command, InvalidArgumentError, Option } from 'commander';

import { THEMES } from '../protocol/drawings';
import { badUsage } from '../protocol/errors';
import { MAP_FIGURES, type PlotRequest } from '../protocol/exports';
import type { Span } from '../protocol/geometry';
import { LAYER_NAMES } from '../protocol/view';
import { addLengthOptions, CHECKPOINT, FORCE, type LengthOptions, wholeNumber } from './options';
import { exportedLines } from './reports';
import type { Session } from './session';
import { addAdapterOption } from './adapter';

type PlotOptions = LengthOptions & Omit<PlotRequest, 'path' | 'calibration'> & { calibration?: string };

function span(text: string): Span {
  const [start, end] = /^(\d*):(\d*)$/.exec(text)?.slice(1) ?? [];
  if (start === undefined) throw new InvalidArgumentError('Give a range such as 0:64.');
  return { start: Number(start), end: end ? Number(end) : Infinity };
}

export function addPlotCommand(program: Command, start: () => Session): void {
  const layers = [...LAYER_NAMES.filter((name) => name !== 'activations'), 'histogram'];
  const ofTensor = ['tensor', 'layer', 'rows', 'columns'];
  addLengthOptions(addAdapterOption(program.command('plot')))
    .description("draw the model map, a tensor, a method's picture or a sweep's results")
    .argument(CHECKPOINT[0], `${CHECKPOINT[1]}; a sweep's results`)
    .requiredOption('--out <file>', 'the .png or .svg file to write')
    .addOption(
      new Option('--figure <figure>', 'what colours the map (default: error, or else peak)')
        .choices(MAP_FIGURES)
        .conflicts([...ofTensor, 'metric']),
    )
    .option('--tensor <name>', 'draw this tensor; any part of its name will do')
    .addOption(
      new Option('--layer <layer>', 'of the tensor (default: error, or else weights)').choices(layers),
    )
    .option('--rows <from:to>', 'only these rows of it', span)
    .option('--columns <from:to>', 'only these columns of it', span)
    .option('--format <format>', 'round to this format on the fly')
    .addOption(
      new Option(
        '--original <checkpoint>',
        'what error is measured against (default: as in its record)',
      ).conflicts('format'),
    )
    .option('--metric <metric>', 'draw saliency, by one of "quantlens list metrics"')
    .option('--calibration <file>', 'the text for saliency or usage (default: the bundled calibration text)')
    .addOption(
      new Option(
        '--picture <title>',
        "one of its method's pictures; any part of the title will do",
      ).conflicts([...ofTensor, 'figure', 'format', 'metric']),
    )
    .addOption(new Option('--theme <theme>', 'the colour of the page').choices(THEMES).default('light'))
    .option('--width <pixels>', 'of the chart; a PNG has twice as many', wholeNumber(300, 3000))
    .option('--height <pixels>', 'the same, downwards', wholeNumber(100, 3000))
    .option(...FORCE)
    .action(async (path: string, { calibration: file, sequences, length, ...options }: PlotOptions) => {
      if (options.tensor === undefined && (options.layer ?? options.rows ?? options.columns))
        throw badUsage('--layer, --rows and --columns are for one tensor. Add --tensor.');
      using session = start();
      session.print(
        await session.run('plot', { path, ...options, calibration: { file, sequences, length } }),
        exportedLines,
      );
    });
}

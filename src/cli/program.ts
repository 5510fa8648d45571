/** The commands and their options. */

import { Argument, Command, Option } from 'commander';

import { description, version } from '../../package.json';
import { badUsage } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import {
  CATALOGUES,
  DEFAULT_FORMAT,
  DENSE_DTYPES,
  type DequantizeRequest,
  type Destination,
  type Recipe,
} from '../protocol/jobs';
import { addCommonOptions, type CommonOptions, repeated } from './options';
import * as reports from './reports';
import { Session } from './session';

const CHECKPOINT = ['<checkpoint>', 'a model folder, a .safetensors file, a shard or an index'] as const;
const FORCE = ['--force', 'replace the model that is already there'] as const;
const SKIP_UNFIT = [
  '--skip-unfit',
  'leave tensors as they are where the block does not divide their width',
] as const;

function failOnErrors({ problems }: { problems: Problem[] }): void {
  if (problems.some(({ severity }) => severity === 'error')) process.exitCode = 1;
}

export function buildProgram(engineScript: string): Command {
  const program = addCommonOptions(new Command('quantlens').description(description).version(version))
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('Add --help to see how it is called.')
    .exitOverride();
  const start = (): Session => new Session(engineScript, program.opts<CommonOptions>());

  program
    .command('inspect')
    .description("list a checkpoint's tensors, from its headers alone")
    .argument(...CHECKPOINT)
    .action(async (path: string) => {
      using session = start();
      session.print(await session.engine.ask('inspect', { path }), reports.inspectionLines);
    });

  program
    .command('check')
    .description('read every value, and fail if anything is wrong')
    .argument(...CHECKPOINT)
    .action(async (path: string) => {
      using session = start();
      const inspection = await session.run('check', { path });
      session.print(inspection, reports.checkLines);
      failOnErrors(inspection);
    });

  program
    .command('quantize')
    .description('write a smaller model')
    .argument(...CHECKPOINT)
    .requiredOption('--out <folder>', 'where to write it')
    .option('--format <format>', 'name[:option=value,...]', DEFAULT_FORMAT)
    .option('--method <method>', 'how to fit the format', 'rtn')
    .option(...SKIP_UNFIT)
    .option('--dry-run', 'print the plan and write nothing')
    .option(...FORCE)
    .action(async (path: string, { dryRun, ...options }: Recipe & Destination & { dryRun?: boolean }) => {
      using session = start();
      if (!dryRun)
        return session.print(await session.run('quantize', { path, ...options }), reports.quantizedLines);
      const plan = await session.engine.ask('plan', { path, ...options });
      session.print(plan, reports.planLines);
      failOnErrors(plan);
    });

  program
    .command('dequantize')
    .description('write an ordinary Hugging Face folder')
    .argument(...CHECKPOINT)
    .requiredOption('--out <folder>', 'where to write it')
    .addOption(new Option('--dtype <dtype>', 'the type of its floats').choices(DENSE_DTYPES).default('f32'))
    .option(...FORCE)
    .action(async (path: string, options: Omit<DequantizeRequest, 'path'>) => {
      using session = start();
      session.print(await session.run('dequantize', { path, ...options }), reports.dequantizedLines);
    });

  program
    .command('compare')
    .description('measure checkpoints, and formats tried on the fly, against a reference')
    .argument('<reference>', 'the original model')
    .argument('[checkpoints...]', 'quantized copies of it')
    .option('--format <format>', 'a format to try; may be repeated', repeated)
    .option(...SKIP_UNFIT)
    .action(
      async (
        reference: string,
        paths: string[],
        { format: formats = [], skipUnfit }: { format?: string[]; skipUnfit?: boolean },
      ) => {
        const candidates = [...paths.map((path) => ({ path })), ...formats.map((format) => ({ format }))];
        if (candidates.length === 0)
          throw badUsage(
            'There is nothing to compare. Add a checkpoint, or a format such as --format nvfp4.',
          );
        using session = start();
        session.print(
          await session.run('compare', { reference, candidates, skipUnfit }),
          reports.comparisonLines,
        );
      },
    );

  program
    .command('list')
    .description('show what there is to choose from')
    .addArgument(new Argument('<what>').choices(CATALOGUES))
    .action(async (catalogue: (typeof CATALOGUES)[number]) => {
      using session = start();
      session.print(await session.engine.ask('list', { catalogue }), reports.catalogueLines);
    });

  return program;
}

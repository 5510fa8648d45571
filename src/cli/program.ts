/** The commands and their options. */

import { Argument, Command, Option } from 'commander';

import { description, version } from '../../package.json';
import type { Problem } from '../protocol/inspection';
import {
  CATALOGUES,
  DEFAULT_FORMAT,
  DENSE_DTYPES,
  type DequantizeRequest,
  type Destination,
  type Recipe,
} from '../protocol/jobs';
import { addCommonOptions, CHECKPOINT, type CommonOptions, FORCE, SKIP_UNFIT } from './options';
import * as reports from './reports';
import { addRunningCommands } from './running';
import { Session } from './session';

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

  addRunningCommands(program, start);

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

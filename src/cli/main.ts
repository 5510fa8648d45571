import path from 'node:path';

import { CommanderError } from 'commander';

import { type FailureKind, report } from '../protocol/errors';
import { buildProgram } from './program';
import { printable } from './table';

const EXIT_CODES: Record<FailureKind, number> = { input: 1, internal: 1, usage: 2, cancelled: 130 };

function fail(error: unknown): void {
  // Commander has printed its own message, or the help that was asked for.
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : EXIT_CODES.usage;
    return;
  }
  const { kind, message, stack } = report(error);
  const text =
    kind === 'internal' ? `This is a fault in Quantlens; please report it.\n${stack ?? message}` : message;
  console.error(`quantlens: ${text.split('\n').map(printable).join('\n')}`);
  if (process.argv.includes('--json'))
    console.log(JSON.stringify({ error: message, problems: [{ severity: 'error', message }] }));
  process.exitCode = EXIT_CODES[kind];
}

// A reader such as `head` may close the pipe early.
process.stdout.on('error', () => undefined);

buildProgram(path.join(__dirname, 'engine.js')).parseAsync().catch(fail);

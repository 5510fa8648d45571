/** The engine's child process. Its one argument is its settings, as JSON. */

import type { EngineSettings } from '../protocol/engine';
import { type Request, Responder } from '../protocol/rpc';
import { operations } from './operations';

const settings = JSON.parse(process.argv[2] ?? '{}') as EngineSettings;

// A reply that cannot be sent has nobody left to read it.
const responder = new Responder(operations(settings), (reply) => process.send?.(reply, () => undefined));

const stop = (): void => void responder.cancelAll().then(() => process.exit());

process.on('message', (request: Request) => responder.receive(request));
process.on('disconnect', stop);
// A terminal sends these to its whole process group, the last on Windows. Dying of them would leave partial output.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGBREAK'])
  process.on(signal, () => void responder.cancelAll());

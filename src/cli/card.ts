/** The command that measures a result and writes its model card. */

import type { Command } from 'commander';

import { type Card, describeDamage, explainFigures, FIGURE_COLUMNS, type Measured } from '../protocol/card';
import type { Session } from './session';
import { table } from './table';

export const cardLines = (card: Card): string[] => [
  ...table<Measured>(card.usual ? [card.result, card.usual] : [card.result], [
    { title: 'Model', cell: ({ name }) => name },
    ...FIGURE_COLUMNS.map((column) => ({ ...column, numeric: true })),
  ]),
  '',
  `${describeDamage(card.result.kl)}.`,
  ...explainFigures(card),
  `Wrote ${card.file}`,
];

export function addCardCommand(program: Command, start: () => Session): void {
  program
    .command('card')
    .description('measure a result beside the usual file of its size, and write its model card')
    .argument('<result>', 'a GGUF file or a folder that quantize wrote')
    .action(async (path: string) => {
      using session = start();
      session.print(await session.run('card', { path }), cardLines);
    });
}

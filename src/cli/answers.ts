/** The models' answers to each prompt, side by side. */

import { range } from 'd3-array';
import stringWidth from 'string-width';

import {
  type Answer,
  type Answerer,
  describeGeneration,
  describeParting,
  type Generation,
  splitAtParting,
} from '../protocol/answers';
import { itemAt } from '../protocol/lists';
import { printable } from './table';

/** For a pipe or a file. */
const USUAL_WIDTH = 120;
/** Models that would get less go on in another band of columns. */
const LEAST_COLUMN = 30;
const INDENT = '  ';
const GUTTER = ' │ ';

export function answerLines(generation: Generation, candidates: Answerer[]): string[] {
  const width = Math.max(LEAST_COLUMN, (process.stdout.columns || USUAL_WIDTH) - INDENT.length - 1);
  const blocks = generation.prompts.flatMap((prompt, index) => {
    const cells = [
      { title: 'Original', text: marked(itemAt(generation.answers, index)) },
      ...candidates.flatMap(({ name, generation: own }) => {
        const answer = own?.answers[index];
        return answer ? { title: `${name}: ${describeParting(answer)}`, text: marked(answer) } : [];
      }),
    ];
    return [...wrap(`${index + 1}. ${prompt}`, width), '', ...sideBySide(cells, width)];
  });
  return [`${describeGeneration(generation)}. ⟦ ⟧ marks the first token that differs.`, '', ...blocks];
}

function marked(answer: Answer): string {
  const { before, token, after } = splitAtParting(answer);
  return `${before}${token && `⟦${token}⟧`}${after}${answer.stopped ? '' : '…'}`;
}

function sideBySide(cells: { title: string; text: string }[], width: number): string[] {
  const most = Math.floor((width + GUTTER.length) / (LEAST_COLUMN + GUTTER.length));
  const count = Math.ceil(cells.length / Math.ceil(cells.length / most));
  const each = Math.floor((width + GUTTER.length) / count) - GUTTER.length;
  const pad = (line = ''): string => line + ' '.repeat(each - stringWidth(line));
  const rows = (texts: string[]): string[] => {
    const columns = texts.map((text) => wrap(text, each));
    return range(Math.max(...columns.map(({ length }) => length))).map((row) =>
      (INDENT + columns.map((lines) => pad(lines[row])).join(GUTTER)).trimEnd(),
    );
  };
  return range(0, cells.length, count).flatMap((first) => {
    const band = cells.slice(first, first + count);
    const rule = INDENT + band.map(() => '─'.repeat(each)).join('─┼─');
    return [...rows(band.map(({ title }) => title)), rule, ...rows(band.map(({ text }) => text)), ''];
  });
}

/** Between words where it can, and else between characters. Code keeps its indentation. */
function wrap(text: string, width: number): string[] {
  return text.split(/\r?\n/).flatMap((paragraph) => {
    const words = printable(paragraph.replaceAll('\t', '    ')).split(/(?= )/);
    const lines: string[] = [];
    let line = '';
    for (const piece of words.flatMap((word) => (stringWidth(word) > width ? Array.from(word) : word))) {
      if (stringWidth(line + piece) <= width) line += piece;
      else {
        lines.push(line);
        line = piece.trimStart();
      }
    }
    return [...lines, line];
  });
}

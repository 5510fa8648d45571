/** Runs a chat template, which is a program from a stranger. Only a job may call this, since it blocks until it ends. */

import { runInNewContext } from 'node:vm';

import { Template } from '@huggingface/jinja';

import { report } from '../../protocol/errors';

/** Real templates take milliseconds. */
const LONGEST_RENDER_MS = 2000;
/** The limit of Jinja's sandbox, in which transformers runs templates. A longer list could exhaust memory before time runs out. */
const LONGEST_RANGE = 100_000;
/** Beyond ten times what it is given. The longest real preambles have some 5,000. */
const MOST_ADDED_CHARACTERS = 100_000;

/** A template's own `range` cannot be passed in as a variable. Jinja drops the newline after a block. */
const PRELUDE = '{% set range = bounded_range %}\n';

function boundedRange(first: number, second?: number, step = 1): number[] {
  const start = second === undefined ? 0 : first;
  const length = Math.max(0, Math.ceil(((second ?? first) - start) / step));
  if (length > LONGEST_RANGE) throw new Error(`it asks for a range of over ${LONGEST_RANGE} numbers`);
  return Array.from({ length }, (_, index) => start + index * step);
}

export type Rendering = { text: string } | { fault: string; isFinal: boolean };

/** A fault `isFinal` if another conversation would not help. */
export function renderTemplate(source: string, variables: Record<string, unknown>): Rendering {
  let template: Template;
  try {
    template = new Template(PRELUDE + source);
  } catch (error) {
    // The parser runs off the end of its tokens without saying so.
    const fault = error instanceof TypeError ? 'it ends inside a tag or a block' : report(error).message;
    return { fault, isFinal: true };
  }
  try {
    const render = (): string => template.render({ ...variables, bounded_range: boundedRange });
    // The context is there for its time limit, which interrupts any loop.
    const text = runInNewContext('render()', { render }, { timeout: LONGEST_RENDER_MS }) as string;
    if (text.length <= 10 * JSON.stringify(variables).length + MOST_ADDED_CHARACTERS) return { text };
    return { fault: `it gives ${text.length} characters, far more than the conversation has`, isFinal: true };
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT')
      return { fault: `it was still running after ${LONGEST_RENDER_MS / 1000} seconds`, isFinal: true };
    return { fault: report(error).message, isFinal: false };
  }
}

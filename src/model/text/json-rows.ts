/** Finds the rows of JSON without parsing it whole: a data set may be one array of a gigabyte. */

import type { Row } from './documents';

/** Keys under which tools wrap the list of rows, or keep one column of texts. */
const WRAPPER = /^\s*\{[^[]*?"(data|rows|train|instances|examples|texts?)"\s*:\s*\[/;

/**
 * An array, an object around one, or a value on each line, whatever the file's name says.
 * With `isCut`, the text is only the start of its file, and its unfinished last row is no fault.
 */
export function jsonRows(text: string, isNamedAsLines: boolean, isCut: boolean): Iterable<Row> {
  const start = text.search(/\S/);
  const firstEnd = text.indexOf('\n', start);
  const hasMoreLines = firstEnd >= 0 && /\S/.test(text.slice(firstEnd));
  if (hasMoreLines && isJson(text.slice(start, firstEnd))) return lines(text, isCut);
  if (text[start] === '[') return values(text, start + 1, isCut);
  if (isNamedAsLines && !/^\{\s*\n/.test(text.slice(start, start + 8))) return lines(text, isCut);
  return values(text, WRAPPER.exec(text.slice(0, 4096))?.[0].length ?? 0, isCut);
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

const rowOf = (place: string, json: string): Row => ({ place, read: () => JSON.parse(json) as unknown });

function* lines(text: string, isCut: boolean): Generator<Row> {
  const ends = /\r\n?|\n/g;
  for (let start = 0, number = 1; start < text.length; number++) {
    const end = ends.exec(text)?.index;
    if (end === undefined && isCut) return;
    const line = text.slice(start, end);
    if (line.trim()) yield rowOf(`line ${number}`, line);
    start = end === undefined ? text.length : ends.lastIndex;
  }
}

/** The values from `from` to the bracket that closes their list, or to the end. */
function* values(text: string, from: number, isCut: boolean): Generator<Row> {
  const nextValue = /[^\s,]/g;
  nextValue.lastIndex = from;
  for (let number = 1; ; number++) {
    const start = nextValue.exec(text)?.index;
    if (start === undefined || text[start] === ']') return;
    const end = endOfValue(text, start);
    if (end === undefined && isCut) return;
    yield rowOf(`row ${number}`, text.slice(start, end));
    nextValue.lastIndex = end ?? text.length;
  }
}

/** Nothing, if the text ends first. */
function endOfValue(text: string, start: number): number | undefined {
  let depth = 0;
  let isQuoted = false;
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (isQuoted && character === '\\') at++;
    else if (character === '"') isQuoted = !isQuoted;
    else if (isQuoted) continue;
    else if (character === '[' || character === '{') depth++;
    else if (depth === 0 && at > start && (character === ',' || character === ']')) return at;
    else if (character === ']' || character === '}') depth--;
    const closes = !isQuoted && (character === '"' || character === ']' || character === '}');
    if (closes && depth <= 0) return at + 1;
  }
  return undefined;
}

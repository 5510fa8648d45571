export interface Column<Row> {
  title: string;
  cell: (row: Row) => string;
  numeric?: boolean;
}

/** Text from a file must not be able to steer the terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The lines of a table. */
export function table<Row>(rows: readonly Row[], columns: Column<Row>[]): string[] {
  const padded = columns.map(({ title, cell, numeric }) => {
    const cells = [title, ...rows.map((row) => printable(cell(row)))];
    const width = cells.reduce((widest, text) => Math.max(widest, text.length), 0);
    return cells.map((text) => (numeric ? text.padStart(width) : text.padEnd(width)));
  });
  return Array.from({ length: rows.length + 1 }, (_, line) =>
    padded
      .map((cells) => cells[line])
      .join('  ')
      .trimEnd(),
  );
}

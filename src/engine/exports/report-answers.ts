/** The answers in a comparison's report. */

import type { Selection } from 'd3';

import {
  type Answerer,
  describeGeneration,
  describeParting,
  type Generation,
  splitAtParting,
} from '../../protocol/answers';
import { itemAt } from '../../protocol/lists';

export const ANSWER_STYLE = `h3 { margin: 1.5em 0 0.4em; font-size: 1em; white-space: pre-wrap; overflow-wrap: anywhere }
.answers { display: grid; grid-template-columns: repeat(auto-fit, minmax(200px, 1fr)); gap: 8px 20px; font-size: 13px }
.answers h4 { margin: 0; border-bottom: 1px solid #ddd; color: #595959; font-weight: normal; overflow-wrap: anywhere }
.answers p { margin: 4px 0; white-space: pre-wrap; overflow-wrap: anywhere } .agreed { color: #666 } mark { background: #ffdf80 }`;

export function appendAnswers<Parent extends Element>(
  main: Selection<Parent, unknown, null, undefined>,
  generation: Generation,
  candidates: Answerer[],
): void {
  main.append('h2').text('Answers');
  main.append('p').text(`${describeGeneration(generation)}. The first token that differs is marked.`);
  for (const [index, prompt] of generation.prompts.entries()) {
    main.append('h3').text(prompt);
    const row = main.append('div').attr('class', 'answers');
    const cells = [
      { title: 'Original', answer: itemAt(generation.answers, index) },
      ...candidates.flatMap(({ name, generation: own }) => {
        const answer = own?.answers[index];
        return answer ? { title: `${name}: ${describeParting(answer)}`, answer } : [];
      }),
    ];
    for (const [column, { title, answer }] of cells.entries()) {
      const { before, token, after } = splitAtParting(answer);
      const cell = row.append('div');
      cell.append('h4').text(title);
      const text = cell.append('p');
      text
        .append('span')
        .classed('agreed', column > 0)
        .text(before);
      if (token) text.append('mark').text(token);
      text.append('span').text(answer.stopped ? after : `${after}…`);
    }
  }
}

/** Wheel, drag, pinch and keys, as changes to a viewport. */

import { type D3ZoomEvent, pointer, select, zoom, zoomIdentity } from 'd3';

import { panned, zoomed } from '../../src/charts/viewport';
import type { Size } from '../../src/protocol/drawings';
import { type Region, type Shape, whole } from '../../src/protocol/geometry';

export interface GestureTarget {
  view: Region;
  shape: Shape;
  size: Size;
}

/** d3 tracks the gesture. Only its steps are used, because the two axes do not zoom alike. */
export function followPointer(
  canvas: HTMLCanvasElement,
  stage: () => GestureTarget,
  move: (view: Region) => void,
): void {
  let last = zoomIdentity;
  const behaviour = zoom<HTMLCanvasElement, unknown>().clickDistance(3).duration(0);
  behaviour.on('zoom', ({ transform, sourceEvent }: D3ZoomEvent<HTMLCanvasElement, unknown>) => {
    const { view, shape, size } = stage();
    if (transform.k === last.k) {
      move(
        panned(
          view,
          shape,
          ((last.y - transform.y) * view.rows) / size.height,
          ((last.x - transform.x) * view.columns) / size.width,
        ),
      );
    } else {
      const [x, y] =
        sourceEvent instanceof MouseEvent ? pointer(sourceEvent, canvas) : [size.width / 2, size.height / 2];
      move(zoomed(view, shape, size, transform.k / last.k, { x: x / size.width, y: y / size.height }));
    }
    last = transform;
  });
  select(canvas).call(behaviour);
}

export function viewAfterKey(key: string, { view, shape, size }: GestureTarget): Region | undefined {
  const step = (down: number, across: number): Region =>
    panned(
      view,
      shape,
      down * Math.max(1, Math.floor(view.rows / 10)),
      across * Math.max(1, Math.floor(view.columns / 10)),
    );
  const moves: Record<string, () => Region> = {
    ArrowUp: () => step(-1, 0),
    ArrowDown: () => step(1, 0),
    ArrowLeft: () => step(0, -1),
    ArrowRight: () => step(0, 1),
    '+': () => zoomed(view, shape, size, 2),
    '=': () => zoomed(view, shape, size, 2),
    '-': () => zoomed(view, shape, size, 1 / 2),
    '0': () => whole(shape),
  };
  return moves[key]?.();
}

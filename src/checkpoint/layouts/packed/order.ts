import { indices } from '../../../tensor/algebra';

/** An order is stored as indices of just enough bits. */
const orderBits = (count: number): number => Math.max(1, Math.ceil(Math.log2(count)));

export function packOrder(order: Uint32Array): Uint8Array {
  const bits = orderBits(order.length);
  const bytes = Buffer.alloc(Math.ceil((order.length * bits) / 8) + 4);
  order.forEach((index, place) => {
    const [byte, shift] = [Math.floor((place * bits) / 8), (place * bits) % 8];
    bytes.writeUIntLE((bytes[byte] ?? 0) + index * 2 ** shift, byte, 5);
  });
  return bytes.subarray(0, -4);
}

/** Nothing, unless it has each index once. */
export function unpackOrder(packed: Uint8Array, count: number): Uint32Array | undefined {
  const [bits, bytes] = [orderBits(count), Buffer.concat([packed, Buffer.alloc(4)])];
  const order = indices(count).map(
    (place) =>
      Math.floor(bytes.readUIntLE(Math.floor((place * bits) / 8), 5) / 2 ** ((place * bits) % 8)) % 2 ** bits,
  );
  return order.toSorted().every((index, place) => index === place) ? order : undefined;
}

export const orderBytes = (count: number): number => Math.ceil((count * orderBits(count)) / 8);

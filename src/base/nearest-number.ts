/** Goes by way of the digits, since Hermes's `Number` can be wrong for a bigint of 64 bits or more: 2⁶⁴ − 1 gives −1. */
export const nearestNumber = (value: number | bigint): number =>
  typeof value === 'bigint' ? Number(String(value)) : value

/** A binary heap that gives back the item with the greatest key first. */
export class MaxHeap<Item extends { key: string | number }> {
  readonly #items: Item[] = []

  push(item: Item): void {
    const items = this.#items
    let index = items.length
    for (; index > 0 && items[(index - 1) >> 1].key < item.key; index = (index - 1) >> 1) {
      items[index] = items[(index - 1) >> 1]
    }
    items[index] = item
  }

  pop(): Item | undefined {
    const items = this.#items
    const top = items[0]
    const last = items.pop()
    if (last === undefined || items.length === 0) return top
    let index = 0
    for (let child = 1; child < items.length; child = index * 2 + 1) {
      if (child + 1 < items.length && items[child + 1].key > items[child].key) child++
      if (items[child].key <= last.key) break
      items[index] = items[child]
      index = child
    }
    items[index] = last
    return top
  }
}

'use client'

import { useSelector, useStore } from 'plaitdb/react'

export function Count({ address }) {
  const [store, error] = useStore(address)
  const count = useSelector(store, (counter) => counter.value)
  return (
    <button type="button" onClick={() => store.inc(10)}>
      {error?.message ?? `Count ${count}`}
    </button>
  )
}

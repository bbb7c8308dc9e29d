import { useLiveQuery } from 'plaitdb/react'
import { type SubmitEvent, useState } from 'react'
import { report } from './notice'
import type { Workspace } from './workspace'

const FILTERS = { All: {}, Open: { done: false }, Done: { done: true } }

export function Todos({ workspace: { todos, mayWrite } }: { workspace: Workspace }) {
  const [filter, setFilter] = useState<keyof typeof FILTERS>('All')
  const [draft, setDraft] = useState('')
  const shown = useLiveQuery(todos, FILTERS[filter]) ?? []

  const add = (event: SubmitEvent) => {
    event.preventDefault()
    if (draft.trim() === '') return
    setDraft('')
    todos.insertOne({ text: draft.trim(), done: false }).catch((error: Error) => {
      setDraft(draft)
      report(error)
    })
  }
  return (
    <section className="todos" aria-label="To-dos">
      <div className="heading">
        <h2>To-dos</h2>
        <div className="choices">
          {(['All', 'Open', 'Done'] as const).map((name) => (
            <button type="button" key={name} aria-pressed={name === filter} onClick={() => setFilter(name)}>
              {name}
            </button>
          ))}
        </div>
      </div>
      <fieldset disabled={!mayWrite}>
        <form onSubmit={add}>
          <input
            aria-label="New to-do"
            placeholder="Add a to-do"
            value={draft}
            onChange={({ target }) => setDraft(target.value)}
          />
        </form>
        <ul>
          {shown.map(({ _id, text, done }) => (
            <li key={_id}>
              <label>
                <input
                  type="checkbox"
                  checked={done}
                  onChange={() => todos.findByIdAndUpdate(_id, { done: !done }).catch(report)}
                />
                <span>{text}</span>
              </label>
              <button
                type="button"
                className="quiet"
                aria-label={`Delete ${text}`}
                onClick={() => todos.findByIdAndDelete(_id).catch(report)}
              >
                ×
              </button>
            </li>
          ))}
        </ul>
      </fieldset>
    </section>
  )
}

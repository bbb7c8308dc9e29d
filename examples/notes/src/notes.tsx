import { useLiveQuery } from 'plaitdb/react'
import { useState } from 'react'
import { Editor } from './editor'
import { LiveInput } from './live-input'
import { report } from './notice'
import type { Workspace } from './workspace'

export function Notes({ workspace: { notes, texts, mayWrite } }: { workspace: Workspace }) {
  const all = useLiveQuery(notes, {}, { sort: { createdAt: -1 } }) ?? []
  const [chosen, choose] = useState<string>()
  const note = all.find(({ _id }) => _id === chosen) ?? all.at(0)
  // The first note stays open when another device adds one above it.
  if (note && !chosen) choose(note._id)

  const add = () => notes.insertOne({ title: '', createdAt: new Date() }).then(({ _id }) => choose(_id), report)
  const remove = (id: string) => {
    if (confirm('Delete this note on every device?')) notes.findByIdAndDelete(id).catch(report)
  }
  return (
    <>
      <section className="notes" aria-label="Notes">
        <div className="heading">
          <h2>Notes</h2>
          <button type="button" onClick={add} disabled={!mayWrite}>
            New note
          </button>
        </div>
        <ul>
          {all.map(({ _id, title, createdAt }) => (
            <li key={_id}>
              <button type="button" aria-current={_id === note?._id} onClick={() => choose(_id)}>
                {title || 'Untitled'}
                <time>{createdAt.toLocaleDateString(undefined, { month: 'short', day: 'numeric' })}</time>
              </button>
            </li>
          ))}
        </ul>
      </section>
      {note ? (
        <article key={note._id}>
          <div className="heading">
            <LiveInput
              aria-label="Title"
              placeholder="Untitled"
              readOnly={!mayWrite}
              value={note.title}
              save={(title) => notes.findByIdAndUpdate(note._id, { title })}
            />
            <button type="button" className="quiet" onClick={() => remove(note._id)} disabled={!mayWrite}>
              Delete
            </button>
          </div>
          <Editor text={texts.doc.getText(note._id)} awareness={texts.awareness} readOnly={!mayWrite} />
        </article>
      ) : (
        <article className="empty">No notes yet. Write one, then pair a device to edit it together.</article>
      )}
    </>
  )
}

import { standardKeymap } from '@codemirror/commands'
import { EditorState } from '@codemirror/state'
import { EditorView, keymap, placeholder } from '@codemirror/view'
import { useEffect, useRef } from 'react'
import { yCollab, yUndoManagerKeymap } from 'y-codemirror.next'
import type { Awareness } from 'y-protocols/awareness'
import { type Text, UndoManager } from 'yjs'

/** Plain text with everyone's cursors. A rebuilt document has a new `text` and `awareness`, which binds it anew. */
export function Editor({ text, awareness, readOnly }: { text: Text; awareness: Awareness; readOnly: boolean }) {
  const parent = useRef<HTMLDivElement>(null)
  useEffect(() => {
    const undoManager = new UndoManager(text)
    const view = new EditorView({
      parent: parent.current as HTMLElement,
      doc: text.toString(),
      extensions: [
        EditorState.readOnly.of(readOnly),
        EditorView.lineWrapping,
        EditorView.contentAttributes.of({ 'aria-label': 'Text' }),
        keymap.of([...(readOnly ? [] : yUndoManagerKeymap), ...standardKeymap]),
        placeholder('Start writing'),
        yCollab(text, awareness, { undoManager }),
      ],
    })
    return () => {
      view.destroy()
      undoManager.destroy()
      awareness.setLocalStateField('cursor', null)
    }
  }, [text, awareness, readOnly])
  return <div className="editor" ref={parent} />
}

"""Writing small input files, and looking at what was read."""

import openpyxl


def write(folder, table, content):
    """`content` is the table's CSV, or files by name: text, bytes, or a function that saves one."""
    files = content if isinstance(content, dict) else {f"{table.name}.csv": content}
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if callable(data):
            data(folder / name)
        else:
            (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder


def workbook(*rows, formats=()):
    def save(path):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell, form in dict(formats).items():
            book.active[cell].number_format = form
        book.save(path)

    return save


def closes(frame):
    return {(str(row.date)[:10], row.instrument): row.close for row in frame.itertuples()}


def cells(frame, *columns):
    """The rows as tuples, with dates as text."""
    dates = [name for name in columns if frame[name].dtype.kind == "M"]
    shown = frame.astype(dict.fromkeys(dates, "str"))[list(columns)]
    return list(shown.itertuples(index=False, name=None))
